import { DriverException } from '@mikro-orm/core';
import { Bypass, throwIfBypass } from '../base/bypass.ts';
import { FinderCacheError, messageOf } from '../base/errors.ts';
import type { Query, TableName } from '../base/sql-types.ts';
import { ConnectionProvider } from '../database/connection-provider.ts';
import type { TableDescription } from '../database/dialects/dialect.ts';
import { classifyFailure } from '../database/dialects/failures.ts';
import { readUniqueIndexes } from '../database/dialects/unique-indexes.ts';
import { dependsOnCatalog, whyNotShareable } from '../database/shareable-rows.ts';
import type { UserExpression } from '../database/sql/user-expression.ts';
import { CacheEntry } from '../freshness/cache-entry.ts';
import type { TableChanges } from '../freshness/changes.ts';
import type { EntryLoader, LoadedVersion } from '../freshness/entry-loader.ts';
import { FingerprintReader } from '../freshness/stores/fingerprint-reader.ts';
import type { VersionTracker } from '../freshness/version-tracker.ts';
import { isToOne } from '../mikro-orm/metadata.ts';
import { tablesInSchema, withExpressionTables } from '../mikro-orm/table-names.ts';
import { AffectedKeyFinder } from './affected-keys.ts';
import type { ColumnCodecs } from './column-codecs.ts';
import { DatabaseRowSource } from './database-row-source.ts';
import type { DeclaredTable } from './declared-table.ts';
import { checkCost, loadCost, type ReloadThrottle } from './reload-throttle.ts';
import { RowDependencies, rowsDependOnEachOther } from './row-dependencies.ts';
import { isCommonSelection, RowFetcher, type RowSelection } from './row-fetcher.ts';
import type { PartialSnapshotOptions } from './snapshot/partial-snapshot.ts';
import { PartialSnapshot } from './snapshot/partial-snapshot.ts';
import type { TableSnapshot } from './snapshot/table-snapshot.ts';
import { WholeSnapshot } from './snapshot/whole-snapshot.ts';
import { WholeTableLoader } from './whole-table-loader.ts';

export type SnapshotEntry = CacheEntry<TableSnapshot, SnapshotLoader>;

type RelatedTable = DeclaredTable & { readonly related: readonly string[] };

/** Why a snapshot cannot be loaded, as `health()` reports it. */
export interface LoadFault {
  readonly entry: SnapshotEntry;
  readonly error: FinderCacheError;
  /** Whether the fault may concern one tenant alone, as when a request names a schema that does not exist. */
  readonly tenantSpecific: boolean;
}

const NO_ANSWER = new Error('the database does not answer');

/** However short its `ttl`, a table that cannot be cached is tried again no more often than this. */
const MIN_REFUSAL_MS = 1000;

/**
 * Loads the snapshots of one `RowSelection` for its cache entry, and remembers why the last load failed or was refused.
 */
export class SnapshotLoader implements EntryLoader<TableSnapshot> {
  readonly tables: readonly TableName[];
  readonly selection: RowSelection;
  readonly entry: SnapshotEntry;
  readonly throttle: ReloadThrottle;
  readonly narrow: EntryLoader<TableSnapshot>['narrow'];
  cost = 0;
  readonly #table: RelatedTable;
  readonly #expressions: readonly UserExpression[];
  readonly #wholeLoader: WholeTableLoader;
  readonly #source: DatabaseRowSource;
  #columns: ColumnCodecs | undefined = undefined;
  /** Whether the table is cacheable because of definitions in the catalog, such as a view's, that no version covers. */
  #dependsOnCatalog = false;
  #refusal: Bypass | undefined = undefined;
  #refusedAt = 0;
  /** The error of the last load. */
  #failure: unknown = undefined;
  /** Whether the tables may have changed since the last load began, so that the next load counts as a reload. */
  #changed = false;
  #forTenants = false;

  constructor(table: RelatedTable, selection: RowSelection, versions: VersionTracker) {
    const { loadSpec } = table;
    const { scoped, schema } = selection;
    this.selection = selection;
    this.#table = table;
    this.throttle = table.throttleFor(versions);
    this.#expressions = scoped ? loadSpec.expressions : loadSpec.rowExpressions;
    const mapped = tablesInSchema(table.orm, scoped ? loadSpec.sources : loadSpec.rowSources, schema);
    const tables = withExpressionTables(mapped, this.#expressions, schema);
    this.tables = tables;
    this.narrow = table.rowsMode && !rowsDependOnEachOther(table, selection) ? this.#narrow : undefined;
    this.entry = new CacheEntry(versions, table.settings, this);
    this.#wholeLoader = new WholeTableLoader({
      table,
      selection,
      tables,
      versions,
      describe: (query) => this.#describe(query),
    });
    this.#source = new DatabaseRowSource(table, selection, this.entry, this.#wholeLoader);
  }

  load(token: string | undefined, signal: AbortSignal): Promise<LoadedVersion<TableSnapshot>> {
    const { database, rowsMode, monitor } = this.#table;
    return database.runShared(async () => {
      // A load after closing would make MikroORM connect again, and keep the process alive.
      if (database.closed) throw new Bypass('disabled', 'the cache is closed');
      const started = database.clock.now();
      const isReload = this.#changed && this.cost > 0;
      this.#changed = false;
      const loading = rowsMode ? this.#loadEmpty(token, signal) : this.#loadWhole(token, signal);
      const { value, version } = await loading.catch((error) => {
        if (!signal.aborted) this.#noteFailure(error);
        if (error instanceof Bypass && !error.transient && !signal.aborted) this.#refuse(error);
        throw error;
      });
      this.#failure = undefined;
      this.#refusal = undefined;
      this.#forTenants = false;
      this.cost = loadCost(value.size);
      if (isReload) this.throttle.charge(this, this.cost);
      const duration = database.clock.now() - started;
      monitor.loaded({ schema: this.selection.schema, rows: value.size, version, duration });
      return { value, version };
    });
  }

  get related(): readonly string[] {
    return this.#table.related;
  }

  refusal(): Bypass | undefined {
    const { database, settings } = this.#table;
    const since = database.clock.now() - this.#refusedAt;
    if (since >= 0 && since < Math.max(settings.ttl, MIN_REFUSAL_MS)) return this.#refusal;
    if (!this.tooLarge) return undefined;
    // The table is most likely still too large, so that is checked in the background and no caller waits.
    this.#refusedAt += since;
    this.entry.refreshInBackground();
    return this.#refusal;
  }

  throttling(): Bypass | undefined {
    // Rows that may be served in an outage are never throttled, as they must stay as young as `staleIfError` promises.
    return this.entry.servableInOutage ? undefined : this.throttle.refusal();
  }

  changed(): void {
    this.#changed = true;
    this.throttle.noteChange();
  }

  /** Whether the last load found more than `maxRows` rows. */
  get tooLarge(): boolean {
    return this.#refusal?.reason === 'max-rows';
  }

  /**
   * Says that the next load is for tenant views. It is then no fault if the table is too large, as each tenant can have
   * a snapshot of its own instead.
   */
  expectTenantViews(): void {
    this.#forTenants = true;
  }

  slow(): boolean {
    return this.#wholeLoader.large;
  }

  checked(current: TableSnapshot | undefined): void {
    current?.forgetAnswers();
    this.#table.monitor.checked({ schema: this.selection.schema, changed: !current });
  }

  scanned(tables: readonly TableName[], { together = false } = {}): void {
    const fingerprints = FingerprintReader.of(this.entry.versions.session);
    const costOf = (table: TableName) => checkCost(fingerprints?.rowsOf(table) ?? 0, together);
    this.throttle.charge(
      this,
      tables.reduce((sum, table) => sum + costOf(table), 0),
    );
    this.throttle.noteChange();
  }

  tolerate(error: unknown): boolean {
    if (error instanceof Bypass) return false;
    this.#table.monitor.loadFailed(error, 'the last rows are served');
    return true;
  }

  failed(error: unknown, { awaited }: { awaited: boolean }): void {
    const { monitor } = this.#table;
    monitor.lastError = error as Error;
    if (!awaited) monitor.loadFailed(error, 'it is tried again on the next lookup');
  }

  catalogChanged(): boolean {
    if (this.#dependsOnCatalog) this.#wholeLoader.forgetDescription();
    return this.#dependsOnCatalog;
  }

  fault(): LoadFault | undefined {
    const { entry, selection } = this;
    const cause = this.#failure ?? (entry.stuck ? NO_ANSWER : undefined);
    if (cause === undefined) return undefined;
    const { name: entity, database } = this.#table;
    const where = selection.schema === undefined ? '' : ` in the schema '${selection.schema}'`;
    const message = `The table cannot be loaded${where}: ${messageOf(cause)}. Check the database.`;
    const error =
      cause instanceof FinderCacheError ? cause : new FinderCacheError('LOAD_FAILED', message, { entity, cause });
    // An error without a code may come from a hook, on one tenant's row.
    const isDrivers = cause instanceof DriverException || 'code' in Object(cause);
    const unanswered = isDrivers && error !== cause && classifyFailure(database.dialect.syntax, cause) === 'unanswered';
    const isOutage = cause === NO_ANSWER || unanswered;
    return { entry, error, tenantSpecific: !isCommonSelection(selection) && !isOutage };
  }

  readonly #narrow = (snapshot: TableSnapshot, changes: TableChanges): boolean => {
    const [own, ...others] = this.tables.map(({ name }) => changes.get(name.toLowerCase()));
    return !!own?.rows && !others.some(Boolean) && !!snapshot.narrow?.(own.rows);
  };

  #noteFailure(error: unknown): void {
    // Some loads may fail without a fault: tenants can have their own snapshots, and where `where` narrows the finders'
    // rows, the whole table need not fit.
    const isSpare = this.#forTenants || (!this.selection.scoped && !!this.#table.options.where);
    if (!(error instanceof Bypass)) this.#failure = this.#forTenants ? undefined : error;
    else if (!error.transient) this.#failure = isSpare ? undefined : error.error;
  }

  #refuse(refusal: Bypass): void {
    this.#refusal = refusal;
    this.#refusedAt = this.#table.database.clock.now();
    this.entry.drop();
    if (refusal.error && !(this.tooLarge && this.#forTenants)) this.#table.monitor.report(refusal.error);
    this.#forTenants = false;
  }

  /** Describes the table. Throws a `Bypass` if the catalog shows that its rows must not be shared between callers. */
  async #describe(query: Query): Promise<ColumnCodecs> {
    const table = this.#table;
    this.#dependsOnCatalog = false;
    this.#columns = await table.describe(query, this.selection.schema, { sources: this.tables, last: this.#columns });
    const columns = this.#columns;
    const description = columns.description as TableDescription;
    throwIfBypass(await whyNotShareable(table.database, query, description, this.tables, this.#expressions));
    this.#dependsOnCatalog = dependsOnCatalog(description, this.#expressions);
    return columns;
  }

  /** Asks for just the first row past `maxRows`, which is cheaper than reading all the rows before it. */
  async #refuseIfStillLarge(signal: AbortSignal): Promise<void> {
    const { database, settings } = this.#table;
    const past = { offset: settings.maxRows, limit: 1, provider: new ConnectionProvider(database, signal) };
    const { data } = await RowFetcher.forSelection(this.#table, this.selection).rows(past);
    if (data.length > 0) throw this.#refusal;
  }

  async #loadWhole(token: string | undefined, signal: AbortSignal): Promise<LoadedVersion<TableSnapshot>> {
    const { keys, unscoped } = this.#table;
    if (this.tooLarge) await this.#refuseIfStillLarge(signal);
    const rows = await this.#wholeLoader.read(signal);
    rows.version ??= token;
    // Indexes are built ahead only for finders. Tenant views build the indexes that they use.
    const servesFinders = (this.selection.scoped || unscoped) && !this.#forTenants;
    for (const spec of servesFinders ? keys.specs : []) {
      // A computed key runs the user's code, so it is indexed by the lookup that should get that code's errors.
      if (!spec.compute) await rows.indexInTurns(spec);
    }
    return { value: new WholeSnapshot(rows, this.#source), version: rows.version };
  }

  /**
   * Starts an empty snapshot for `mode: 'rows'`, from the catalog alone. It takes no fingerprint, which would scan the
   * table. On a store of fingerprints it then has no version to confirm, so its rows are dropped after each `ttl`.
   */
  async #loadEmpty(token: string | undefined, signal: AbortSignal): Promise<LoadedVersion<TableSnapshot>> {
    const table = this.#table;
    const { database, keys, meta } = table;
    const { query } = new ConnectionProvider(database, signal);
    const [own] = this.tables;
    const columns = await this.#describe(query);
    const findings = await columns.probe(query, own, { folding: table.options.caseInsensitive });
    const fetcher = RowFetcher.forSelection(table, this.selection);
    const codecs = columns.codecs(findings, fetcher.filtersRelations ? isToOne : undefined);
    const indexes = await readUniqueIndexes(database.dialect, query, own);
    const described = (columns.description as TableDescription).columns;
    const dependencies = new RowDependencies(table, this.selection, described);
    const affectedKeys = new AffectedKeyFinder({ table, codecs, columns: described, indexes, dependencies });
    const options: PartialSnapshotOptions = {
      identity: keys.forColumns(meta.primaryKeys),
      aliases: () => keys.coveredByConstraints(indexes),
      affectedBy: (writes) => affectedKeys.find(writes),
      hydrate: this.selection.scoped ? undefined : fetcher.hydrator(),
    };
    return { value: new PartialSnapshot(codecs, this.#source, options), version: token };
  }
}
