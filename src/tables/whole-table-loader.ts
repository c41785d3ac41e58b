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

/** More rows than this are read through a cursor. */
const MANY_ROWS = 5000;
const SMALL_SHARE = 10;
const MAX_ATTEMPTS = 6;
const UNSETTLED = new Bypass('unavailable', 'the table keeps being locked or altered', { transient: true });

export interface WholeTableLoaderHost {
  readonly table: DeclaredTable;
  readonly selection: RowSelection;
  readonly tables: readonly TableName[];
  readonly versions: VersionTracker;
  /** Reads the catalog. Throws a `Bypass` if the table cannot be cached. */
  describe(query: Query): Promise<ColumnCodecs>;
}

/** What one try at a load goes by. */
interface LoadAttempt {
  readonly borrower: ConnectionProvider;
  columns: ColumnCodecs;
  /** What kept the fingerprints from being read, if the rows can be read without them. */
  storeFault: unknown;
}

/** The rows are read by one of these. */
interface LoadConnection {
  readonly borrower?: ConnectionProvider;
  readonly transaction?: object;
}

/** Reads all the rows of one selection, with the version that they have. */
export class WholeTableLoader {
  /** Whether its rows would block the event loop if they came in one result. */
  large = false;
  /** The description that the last load confirmed. On PostgreSQL, the next load's own statement confirms it again. */
  #confirmed: ColumnCodecs | undefined = undefined;
  /** Of the last load. */
  #size = 0;
  readonly #host: WholeTableLoaderHost;

  constructor(host: WholeTableLoaderHost) {
    this.#host = host;
  }

  /** The catalog has changed in a way that no table's shape shows. */
  forgetDescription(): void {
    this.#confirmed = undefined;
  }

  get #hasSubsets(): boolean {
    return this.#host.selection.scoped && this.#host.table.keys.hasSubsets;
  }

  /** A store of fingerprints other than our own, whose statement cannot be made part of a load's. */
  get #foreignStore(): boolean {
    const { versions } = this.#host;
    return versions.fingerprints && !FingerprintReader.of(versions.session);
  }

  async #describe(borrower: ConnectionProvider): Promise<ColumnCodecs> {
    this.#confirmed = undefined;
    const columns = await this.#host.describe(borrower.query);
    this.large = !!columns.description?.large;
    return columns;
  }

  async read(signal: AbortSignal): Promise<IndexedRows> {
    const { table, versions } = this.#host;
    const borrower = new ConnectionProvider(table.database, signal);
    const attempt: LoadAttempt = {
      borrower,
      columns: this.#confirmed ?? (await this.#describe(borrower)),
      storeFault: undefined,
    };
    // A hook may write, or wait for anything, so it is put in a transaction only where the version needs one.
    const hooked = this.#host.selection.scoped && table.hasLoadHooks();
    const needsTransaction = versions.fingerprints || this.#hasSubsets || this.large;
    if (hooked && !needsTransaction) return this.#readRows({ borrower }, attempt.columns);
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

  /** Some of the rows, with the version that they have. Where it can be, that is read in the same statement. */
  async readMatching(narrowing: FetchOptions): Promise<{ data: readonly RowData[]; version: string | undefined }> {
    const { table, selection, tables, versions } = this.#host;
    const shapes = FingerprintReader.of(versions.session) && this.#confirmed?.description?.shapes;
    const stateQuery = shapes && new TableStateQuery(table.database, shapes, { fingerprints: true });
    const { data } = await RowFetcher.forSelection(table, selection).rows({ ...narrowing, stateQuery });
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

  /** Prepares `attempt` for another try. False if none would help. */
  async #recover(attempt: LoadAttempt, error: unknown): Promise<boolean> {
    const { borrower, columns } = attempt;
    const { syntax } = this.#host.table.database.dialect;
    const shapes = columns.description?.shapes;
    const failure = error instanceof LockContentionError ? 'contended' : classifyFailure(syntax, error);
    // The timeout of a lone statement is its own table's, and a second try would wait as long again.
    const several = !!shapes && !this.#fitsOneStatement(shapes);
    const outdated = error instanceof ShapeChangedError || (failure === 'refused' && columns === this.#confirmed);
    const locked = failure === 'contended' && (several || !shapes);
    const mayBeFingerprints = failure === 'refused' || (failure === 'timeout' && several);

    if (outdated) attempt.columns = await this.#describe(borrower);
    else if (locked) await (shapes && waitForTableLocks(shapes, borrower.query));
    else if (mayBeFingerprints && this.#fingerprintsFor(attempt)) attempt.storeFault = error;
    else return false;
    return true;
  }

  #fingerprintsFor({ storeFault }: LoadAttempt): FingerprintReader | undefined {
    const { selection, tables, versions } = this.#host;
    const fingerprints = storeFault ? undefined : FingerprintReader.of(versions.session);
    // Each tenant's load would scan all tenants' rows. Without a version, its own few are read again after `ttl`.
    const all = selection.filters.fixed ? 0 : (fingerprints?.rowsOf(tables[0]) ?? 0);
    return all > MANY_ROWS && this.#size * SMALL_SHARE < all ? undefined : fingerprints;
  }

  /** Whether the rows take several statements to read. */
  get #needsSeveralStatements(): boolean {
    const { table, selection } = this.#host;
    return selection.scoped && (table.loadSpec.populateTree.size > 0 || this.#hasSubsets);
  }

  /** Whether one statement, which takes one lock, can read all that is needed. */
  #fitsOneStatement(shapes: readonly TableShape[]): boolean {
    const { table, selection } = this.#host;
    const more = this.#needsSeveralStatements || (selection.scoped && table.hasLoadHooks());
    return (
      !more && !this.large && !this.#foreignStore && takesOneLock(shapes[0]) && !shapes.slice(1).some(isReadableTable)
    );
  }

  async #attempt(attempt: LoadAttempt): Promise<IndexedRows> {
    const { table, selection, tables, versions } = this.#host;
    const { borrower, columns } = attempt;
    const fingerprints = this.#fingerprintsFor(attempt);
    const shapes = columns.description?.shapes;
    const conditions = shapes && columns.probeConditions(table.tableIn(selection.schema));
    const stateQuery =
      shapes && new TableStateQuery(table.database, shapes, { fingerprints: !!fingerprints, conditions });
    const inTransaction = async (transaction: object, query: Query) => {
      await stateQuery?.run(query);
      const rows = await this.#readRows({ transaction }, columns, stateQuery);
      // Last, as a failure spoils the transaction and the rows are still good.
      if (this.#foreignStore) rows.version = await versions.fingerprint(tables, query);
      return rows;
    };
    const alone = shapes ? this.#fitsOneStatement(shapes) : !this.#needsSeveralStatements && !versions.fingerprints;
    const rows = await (alone
      ? this.#readRows({ borrower }, columns, stateQuery)
      : borrower.inTransaction(inTransaction));
    if (fingerprints && shapes && stateQuery?.state) {
      rows.version = combineVersions(fingerprints.record(shapes, stateQuery.state.versions));
    }
    return rows;
  }

  #readRows(
    { borrower, transaction }: LoadConnection,
    columns: ColumnCodecs,
    stateQuery?: TableStateQuery,
  ): Promise<IndexedRows> {
    const { table, selection } = this.#host;
    const reading = {
      scoped: selection.scoped,
      limit: table.settings.maxRows,
      cursor: this.large && !table.database.avoidPinning,
      borrower,
      stateQuery,
    };
    return readIndexedRows(table, RowFetcher.forSelection(table, selection, transaction), columns, reading);
  }
}
