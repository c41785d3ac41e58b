import { MAX_SHARED_WAIT_MS } from '../base/bounded-wait.ts';
import { Bypass } from '../base/bypass.ts';
import type { Query, RowData, TableName } from '../base/sql-types.ts';
import { ConnectionProvider, LockContentionError } from '../database/connection-provider.ts';
import { classifyFailure } from '../database/dialects/failures.ts';
import { isReadableTable } from '../database/postgres/fingerprint.ts';
import { type TableShape, takesOneLock, waitForTableLocks } from '../database/postgres/table-shape.ts';
import { ShapeChangedError, TableStateQuery } from '../database/postgres/table-state-query.ts';
import { FingerprintReader } from '../freshness/stores/fingerprint-reader.ts';
import { combineVersions } from '../freshness/version-batcher.ts';
import type { VersionTracker } from '../freshness/version-tracker.ts';
import type { ColumnCodecs } from './column-codecs.ts';
import type { DeclaredTable } from './declared-table.ts';
import { readIndexedRows } from './read-indexed-rows.ts';
import { type FetchOptions, RowFetcher, type RowSelection } from './row-fetcher.ts';
import type { IndexedRows } from './snapshot/indexed-rows.ts';

/** A table with more rows than this is read through a cursor. */
const MANY_ROWS = 5000;
/** A tenant with less than one part in this many of a large table is loaded without a fingerprint. */
const SMALL_SHARE = 10;
const MAX_ATTEMPTS = 6;
const UNSETTLED = new Bypass('unavailable', 'the table keeps being locked or altered', { transient: true });

interface WholeTableLoaderHost {
  readonly table: DeclaredTable;
  readonly selection: RowSelection;
  readonly tables: readonly TableName[];
  readonly versions: VersionTracker;
  /** Reads the catalog. Throws a `Bypass` if the table cannot be cached. */
  describe(query: Query): Promise<ColumnCodecs>;
}

/** The state that one load carries from each try to the next. */
interface LoadAttempt {
  readonly provider: ConnectionProvider;
  columns: ColumnCodecs;
  /** The error that may have come from reading the fingerprints. Once it is set, the rows are read without them. */
  storeFault: unknown;
}

/** The rows are read either on a pooled connection or in a transaction. */
interface LoadConnection {
  readonly provider?: ConnectionProvider;
  readonly transaction?: object;
}

/**
 * Reads all the rows of one selection together with their version. It uses a single statement where it can and a
 * transaction otherwise, and tries again if a table is locked or has been altered.
 */
export class WholeTableLoader {
  /** Whether the rows would block the event loop if they came as one result. */
  large = false;
  /** The description that the last load confirmed, on PostgreSQL. The next load's own statement confirms it again. */
  #confirmed: ColumnCodecs | undefined = undefined;
  /** The number of rows in the last load. */
  #size = 0;
  readonly #host: WholeTableLoaderHost;

  constructor(host: WholeTableLoaderHost) {
    this.#host = host;
  }

  /** Makes the next load describe the table again, after a change to the catalog that no table's shape shows. */
  forgetDescription(): void {
    this.#confirmed = undefined;
  }

  get #hasSubsets(): boolean {
    return this.#host.selection.scoped && this.#host.table.keys.hasSubsets;
  }

  /** Whether the store has fingerprints but is not our own, so that its query cannot be part of a load's statement. */
  get #foreignStore(): boolean {
    const { versions } = this.#host;
    return versions.fingerprints && !FingerprintReader.of(versions.session);
  }

  async #describe(provider: ConnectionProvider): Promise<ColumnCodecs> {
    this.#confirmed = undefined;
    const columns = await this.#host.describe(provider.query);
    this.large = !!columns.description?.large;
    return columns;
  }

  async read(signal: AbortSignal): Promise<IndexedRows> {
    const { table, versions } = this.#host;
    const provider = new ConnectionProvider(table.database, signal);
    const attempt: LoadAttempt = {
      provider,
      columns: this.#confirmed ?? (await this.#describe(provider)),
      storeFault: undefined,
    };
    // An `onLoad` hook may write or wait for anything, so it runs in a transaction only if the load cannot do without.
    const hooked = this.#host.selection.scoped && table.hasLoadHooks();
    const needsTransaction = versions.fingerprints || this.#hasSubsets || this.large;
    if (hooked && !needsTransaction) return this.#readRows({ provider }, attempt.columns);
    for (let tries = 0; tries < MAX_ATTEMPTS; tries++) {
      try {
        return this.#succeeded(attempt, await this.#attempt(attempt));
      } catch (error) {
        if (await this.#recover(attempt, error)) continue;
        if (error instanceof Bypass) this.forgetDescription();
        throw error;
      }
    }
    throw UNSETTLED;
  }

  /** Reads some of the rows with the table's version, which comes from the same statement where that is possible. */
  async readMatching(options: FetchOptions): Promise<{ data: readonly RowData[]; version: string | undefined }> {
    const { table, selection, tables, versions } = this.#host;
    const shapes = FingerprintReader.of(versions.session) && this.#confirmed?.description?.shapes;
    const stateQuery = shapes && new TableStateQuery(table.database, shapes, { fingerprints: true });
    const { data } = await RowFetcher.forSelection(table, selection).rows({ ...options, stateQuery });
    const read =
      stateQuery?.state?.versions ?? (await versions.readTogether(tables, AbortSignal.timeout(MAX_SHARED_WAIT_MS)));
    return { data, version: read && combineVersions(read) };
  }

  #succeeded({ columns, storeFault }: LoadAttempt, rows: IndexedRows): IndexedRows {
    const { versions } = this.#host;
    if (storeFault) versions.failed(storeFault);
    else if (rows.version) versions.fault = undefined;
    this.#size = rows.size;
    if (!columns.description?.shapes) return rows;
    this.#confirmed = columns;
    this.large ||= rows.size > MANY_ROWS;
    return rows;
  }

  /** Prepares `attempt` for another try after `error`. Returns false if another try would not help. */
  async #recover(attempt: LoadAttempt, error: unknown): Promise<boolean> {
    const { provider, columns } = attempt;
    const { syntax } = this.#host.table.database.dialect;
    const shapes = columns.description?.shapes;
    const failure = error instanceof LockContentionError ? 'contended' : classifyFailure(syntax, error);
    // A single statement is not retried after a timeout: its own table caused that, and would take as long again.
    const several = !!shapes && !this.#fitsOneStatement(shapes);
    const outdated = error instanceof ShapeChangedError || (failure === 'refused' && columns === this.#confirmed);
    const locked = failure === 'contended' && (several || !shapes);
    const mayBeFingerprints = failure === 'refused' || (failure === 'timeout' && several);

    if (outdated) attempt.columns = await this.#describe(provider);
    else if (locked) await (shapes && waitForTableLocks(shapes, provider.query));
    else if (mayBeFingerprints && this.#fingerprintsFor(attempt)) attempt.storeFault = error;
    else return false;
    return true;
  }

  #fingerprintsFor({ storeFault }: LoadAttempt): FingerprintReader | undefined {
    const { selection, tables, versions } = this.#host;
    const fingerprints = storeFault ? undefined : FingerprintReader.of(versions.session);
    // A fingerprint scans all tenants' rows. A small tenant goes without a version, and is reloaded after each `ttl`.
    const all = selection.filters.fixed ? 0 : (fingerprints?.rowsOf(tables[0]) ?? 0);
    return all > MANY_ROWS && this.#size * SMALL_SHARE < all ? undefined : fingerprints;
  }

  /** Whether populated relations or named subsets need statements of their own. */
  get #needsSeveralStatements(): boolean {
    const { table, selection } = this.#host;
    return selection.scoped && (table.loadSpec.populateTree.size > 0 || this.#hasSubsets);
  }

  /** Whether one statement, which takes one lock, can read everything that the load needs. */
  #fitsOneStatement(shapes: readonly TableShape[]): boolean {
    const { table, selection } = this.#host;
    const more = this.#needsSeveralStatements || (selection.scoped && table.hasLoadHooks());
    return (
      !more && !this.large && !this.#foreignStore && takesOneLock(shapes[0]) && !shapes.slice(1).some(isReadableTable)
    );
  }

  async #attempt(attempt: LoadAttempt): Promise<IndexedRows> {
    const { table, selection, tables, versions } = this.#host;
    const { provider, columns } = attempt;
    const fingerprints = this.#fingerprintsFor(attempt);
    const shapes = columns.description?.shapes;
    const conditions = shapes && columns.probeConditions(table.tableIn(selection.schema));
    const stateQuery =
      shapes && new TableStateQuery(table.database, shapes, { fingerprints: !!fingerprints, conditions });
    const inTransaction = async (transaction: object, query: Query) => {
      await stateQuery?.run(query);
      const rows = await this.#readRows({ transaction }, columns, stateQuery);
      // The fingerprint is read last, as its failure spoils the transaction while the rows are still good.
      if (this.#foreignStore) rows.version = await versions.fingerprint(tables, query);
      return rows;
    };
    const alone = shapes ? this.#fitsOneStatement(shapes) : !this.#needsSeveralStatements && !versions.fingerprints;
    const rows = await (alone
      ? this.#readRows({ provider }, columns, stateQuery)
      : provider.inTransaction(inTransaction));
    if (fingerprints && shapes && stateQuery?.state) {
      rows.version = combineVersions(fingerprints.record(shapes, stateQuery.state.versions));
    }
    return rows;
  }

  #readRows(
    { provider, transaction }: LoadConnection,
    columns: ColumnCodecs,
    stateQuery?: TableStateQuery,
  ): Promise<IndexedRows> {
    const { table, selection } = this.#host;
    const options = {
      scoped: selection.scoped,
      limit: table.settings.maxRows,
      cursor: this.large && !table.database.avoidPinning,
      provider,
      stateQuery,
    };
    return readIndexedRows(table, RowFetcher.forSelection(table, selection, transaction), columns, options);
  }
}
