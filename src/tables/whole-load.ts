import { Bypass } from '../base/bypass.ts';
import type { Query, TableName } from '../base/sql.ts';
import { Borrower, GaveWay } from '../database/borrower.ts';
import { failureOf } from '../database/dialects/failures.ts';
import { isReadable } from '../database/postgres/fingerprint.ts';
import { awaitLocks, isLone, type Shape } from '../database/postgres/shapes.ts';
import { Reshaped, StateQuery } from '../database/postgres/state-query.ts';
import { joint } from '../freshness/checks.ts';
import type { Versions } from '../freshness/versions.ts';
import type { IndexedRows } from '../snapshot/indexed-rows.ts';
import { Fingerprints } from '../stores/fingerprint.ts';
import type { Columns } from './columns.ts';
import type { DeclaredTable } from './declared-table.ts';
import { Fetcher, type Selection } from './fetcher.ts';
import { readRows } from './read-rows.ts';

/** More rows than this are read through a cursor. */
const MANY_ROWS = 5000;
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

/** Reads all the rows of one selection, with the version that they have. */
export class WholeLoad {
  /** Whether it is read through a cursor. */
  large = false;
  /** The description that the last load confirmed. On PostgreSQL, the next load's own statement confirms it again. */
  #confirmed: Columns | undefined = undefined;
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
    const { syntax } = table.database.dialect;
    const borrower = new Borrower(table.database, signal);
    let columns = this.#confirmed ?? (await this.#describe(borrower));
    const hooked = this.#host.selection.scoped && table.hasLoadHooks();
    // A hook may write, or wait for anything, so it is put in a transaction only where the version needs one.
    if (hooked && !versions.fingerprints && !this.#hasSubsets && !this.large) return this.#rows(borrower, columns);
    /** What kept the fingerprints from being read, if the rows can be read without them. */
    let storeFault: unknown;
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const shapes = columns.description?.shapes;
      const fingerprints = storeFault ? undefined : Fingerprints.of(versions.session);
      try {
        const rows = await this.#attempt(borrower, columns, fingerprints);
        if (storeFault) versions.failed(storeFault);
        if (shapes) this.#confirmed = columns;
        this.large ||= !!shapes && rows.size > MANY_ROWS;
        return rows;
      } catch (error) {
        const failure = error instanceof GaveWay ? 'contended' : failureOf(syntax, error);
        const outdated = error instanceof Reshaped || (failure === 'refused' && columns === this.#confirmed);
        // The timeout of a lone statement is its own table's, and a second try would wait as long again.
        const several = !!shapes && !this.#isOrdinary(shapes);
        if (outdated) columns = await this.#describe(borrower);
        else if (failure === 'contended' && (several || !shapes)) await (shapes && awaitLocks(shapes, borrower.query));
        else if (fingerprints && (failure === 'refused' || (failure === 'timeout' && several))) storeFault = error;
        else {
          if (error instanceof Bypass) this.forget();
          throw error;
        }
      }
    }
    throw UNSETTLED;
  }

  /** Whether one statement, which takes one lock, can read all that is needed. */
  #isOrdinary(shapes: readonly Shape[]): boolean {
    const { table, selection } = this.#host;
    const more = selection.scoped && (table.hasLoadHooks() || table.plan.tree.size > 0 || this.#hasSubsets);
    return !more && !this.large && !this.#foreignStore && isLone(shapes[0]) && !shapes.slice(1).some(isReadable);
  }

  async #attempt(borrower: Borrower, columns: Columns, fingerprints: Fingerprints | undefined): Promise<IndexedRows> {
    const { table, selection, tables, versions } = this.#host;
    const shapes = columns.description?.shapes;
    const conditions = shapes && columns.conditions(table.tableIn(selection.schema));
    const stateQuery = shapes && new StateQuery(table.database, shapes, { fingerprints: !!fingerprints, conditions });
    const inTransaction = async (transaction: object, query: Query) => {
      await stateQuery?.ask(query);
      const rows = await this.#rows(transaction, columns, stateQuery);
      // Last, as a failure spoils the transaction and the rows are still good.
      if (this.#foreignStore) rows.version = await versions.fingerprint(tables, query);
      return rows;
    };
    const alone = shapes ? this.#isOrdinary(shapes) : !this.#hasSubsets && !versions.fingerprints;
    const rows = await (alone ? this.#rows(borrower, columns, stateQuery) : borrower.inTransaction(inTransaction));
    if (fingerprints && shapes && stateQuery?.state) {
      rows.version = joint(fingerprints.saw(shapes, stateQuery.state.versions));
    }
    return rows;
  }

  /** `via` is a borrower, or a transaction. */
  #rows(via: Borrower | object, columns: Columns, stateQuery?: StateQuery): Promise<IndexedRows> {
    const { table, selection } = this.#host;
    const borrower = via instanceof Borrower ? via : undefined;
    const reading = {
      scoped: selection.scoped,
      limit: table.settings.maxRows,
      cursor: this.large,
      borrower,
      stateQuery,
    };
    return readRows(table, Fetcher.of(table, selection, borrower ? undefined : via), columns, reading);
  }
}
