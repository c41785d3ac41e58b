import { Bypass } from '../base/bypass.ts';
import { PATIENCE_MS } from '../base/patience.ts';
import type { Data, Query, TableName } from '../base/sql.ts';
import { Borrower, GaveWay } from '../database/borrower.ts';
import { failureOf } from '../database/dialects/failures.ts';
import { isReadable } from '../database/postgres/fingerprint.ts';
import { awaitLocks, isLone, type Shape } from '../database/postgres/shapes.ts';
import { Reshaped, StateQuery } from '../database/postgres/state-query.ts';
import { joint } from '../freshness/checks.ts';
import { Fingerprints } from '../freshness/stores/fingerprint.ts';
import type { Versions } from '../freshness/versions.ts';
import type { Columns } from './columns.ts';
import type { DeclaredTable } from './declared-table.ts';
import { Fetcher, type Narrowing, type Selection } from './fetcher.ts';
import { readRows } from './read-rows.ts';
import type { IndexedRows } from './snapshot/indexed-rows.ts';

/** More rows than this are read through a cursor. */
const MANY_ROWS = 5000;
const SMALL_SHARE = 10;
const MAX_ATTEMPTS = 6;
const UNSETTLED = new Bypass('unavailable', 'the table keeps being locked or altered', { passing: true });

export interface WholeLoadHost {
  readonly table: DeclaredTable;
  readonly selection: Selection;
  readonly tables: readonly TableName[];
  readonly versions: Versions;
  /** Reads the catalog. Throws a `Bypass` if the table cannot be cached. */
  describe(query: Query): Promise<Columns>;
}

/** What one try at a load goes by. */
interface Attempt {
  readonly borrower: Borrower;
  columns: Columns;
  /** What kept the fingerprints from being read, if the rows can be read without them. */
  storeFault: unknown;
}

/** The rows are read by one of these. */
interface Via {
  readonly borrower?: Borrower;
  readonly transaction?: object;
}

/** Reads all the rows of one selection, with the version that they have. */
export class WholeLoad {
  /** Whether its rows would block the event loop if they came in one result. */
  large = false;
  /** The description that the last load confirmed. On PostgreSQL, the next load's own statement confirms it again. */
  #confirmed: Columns | undefined = undefined;
  /** Of the last load. */
  #size = 0;
  readonly #host: WholeLoadHost;

  constructor(host: WholeLoadHost) {
    this.#host = host;
  }

  /** The catalog has changed in a way that no table's shape shows. */
  forget(): void {
    this.#confirmed = undefined;
  }

  get #hasSubsets(): boolean {
    return this.#host.selection.scoped && this.#host.table.keys.hasSubsets;
  }

  /** A store of fingerprints other than our own, whose statement cannot be made part of a load's. */
  get #foreignStore(): boolean {
    const { versions } = this.#host;
    return versions.fingerprints && !Fingerprints.of(versions.session);
  }

  async #describe(borrower: Borrower): Promise<Columns> {
    this.#confirmed = undefined;
    const columns = await this.#host.describe(borrower.query);
    this.large = !!columns.description?.large;
    return columns;
  }

  async read(signal: AbortSignal): Promise<IndexedRows> {
    const { table, versions } = this.#host;
    const borrower = new Borrower(table.database, signal);
    const attempt: Attempt = {
      borrower,
      columns: this.#confirmed ?? (await this.#describe(borrower)),
      storeFault: undefined,
    };
    // A hook may write, or wait for anything, so it is put in a transaction only where the version needs one.
    const hooked = this.#host.selection.scoped && table.hasLoadHooks();
    const needsTransaction = versions.fingerprints || this.#hasSubsets || this.large;
    if (hooked && !needsTransaction) return this.#rows({ borrower }, attempt.columns);
    for (let tries = 0; tries < MAX_ATTEMPTS; tries++) {
      try {
        return this.#succeeded(attempt, await this.#attempt(attempt));
      } catch (error) {
        if (await this.#recover(attempt, error)) continue;
        if (error instanceof Bypass) this.forget();
        throw error;
      }
    }
    throw UNSETTLED;
  }

  /** Some of the rows, with the version that they have. Where it can be, that is read in the same statement. */
  async some(narrowing: Narrowing): Promise<{ data: readonly Data[]; version: string | undefined }> {
    const { table, selection, tables, versions } = this.#host;
    const shapes = Fingerprints.of(versions.session) && this.#confirmed?.description?.shapes;
    const stateQuery = shapes && new StateQuery(table.database, shapes, { fingerprints: true });
    const { data } = await Fetcher.of(table, selection).rows({ ...narrowing, stateQuery });
    const read = stateQuery?.state?.versions ?? (await versions.readTogether(tables, AbortSignal.timeout(PATIENCE_MS)));
    return { data, version: read && joint(read) };
  }

  #succeeded({ columns, storeFault }: Attempt, rows: IndexedRows): IndexedRows {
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
  async #recover(attempt: Attempt, error: unknown): Promise<boolean> {
    const { borrower, columns } = attempt;
    const { syntax } = this.#host.table.database.dialect;
    const shapes = columns.description?.shapes;
    const failure = error instanceof GaveWay ? 'contended' : failureOf(syntax, error);
    // The timeout of a lone statement is its own table's, and a second try would wait as long again.
    const several = !!shapes && !this.#isOrdinary(shapes);
    const outdated = error instanceof Reshaped || (failure === 'refused' && columns === this.#confirmed);
    const locked = failure === 'contended' && (several || !shapes);
    const mayBeFingerprints = failure === 'refused' || (failure === 'timeout' && several);

    if (outdated) attempt.columns = await this.#describe(borrower);
    else if (locked) await (shapes && awaitLocks(shapes, borrower.query));
    else if (mayBeFingerprints && this.#fingerprintsFor(attempt)) attempt.storeFault = error;
    else return false;
    return true;
  }

  #fingerprintsFor({ storeFault }: Attempt): Fingerprints | undefined {
    const { selection, tables, versions } = this.#host;
    const fingerprints = storeFault ? undefined : Fingerprints.of(versions.session);
    // Each tenant's load would scan all tenants' rows. Without a version, its own few are read again after `ttl`.
    const all = selection.filters.fixed ? 0 : (fingerprints?.rowsOf(tables[0]) ?? 0);
    return all > MANY_ROWS && this.#size * SMALL_SHARE < all ? undefined : fingerprints;
  }

  /** Whether the rows take several statements to read. */
  get #inSteps(): boolean {
    const { table, selection } = this.#host;
    return selection.scoped && (table.plan.tree.size > 0 || this.#hasSubsets);
  }

  /** Whether one statement, which takes one lock, can read all that is needed. */
  #isOrdinary(shapes: readonly Shape[]): boolean {
    const { table, selection } = this.#host;
    const more = this.#inSteps || (selection.scoped && table.hasLoadHooks());
    return !more && !this.large && !this.#foreignStore && isLone(shapes[0]) && !shapes.slice(1).some(isReadable);
  }

  async #attempt(attempt: Attempt): Promise<IndexedRows> {
    const { table, selection, tables, versions } = this.#host;
    const { borrower, columns } = attempt;
    const fingerprints = this.#fingerprintsFor(attempt);
    const shapes = columns.description?.shapes;
    const conditions = shapes && columns.conditions(table.tableIn(selection.schema));
    const stateQuery = shapes && new StateQuery(table.database, shapes, { fingerprints: !!fingerprints, conditions });
    const inTransaction = async (transaction: object, query: Query) => {
      await stateQuery?.ask(query);
      const rows = await this.#rows({ transaction }, columns, stateQuery);
      // Last, as a failure spoils the transaction and the rows are still good.
      if (this.#foreignStore) rows.version = await versions.fingerprint(tables, query);
      return rows;
    };
    const alone = shapes ? this.#isOrdinary(shapes) : !this.#inSteps && !versions.fingerprints;
    const rows = await (alone ? this.#rows({ borrower }, columns, stateQuery) : borrower.inTransaction(inTransaction));
    if (fingerprints && shapes && stateQuery?.state) {
      rows.version = joint(fingerprints.saw(shapes, stateQuery.state.versions));
    }
    return rows;
  }

  #rows({ borrower, transaction }: Via, columns: Columns, stateQuery?: StateQuery): Promise<IndexedRows> {
    const { table, selection } = this.#host;
    const reading = {
      scoped: selection.scoped,
      limit: table.settings.maxRows,
      cursor: this.large && !table.database.avoidPinning,
      borrower,
      stateQuery,
    };
    return readRows(table, Fetcher.of(table, selection, transaction), columns, reading);
  }
}
