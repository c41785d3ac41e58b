import { Bypass } from '../../base/bypass.ts';
import { runDetached } from '../../base/detached.ts';
import { classifyFailure, type FailureKind } from '../../database/dialects/failures.ts';
import { type NativeClient, watchSocket } from '../../database/native-client.ts';
import type { PrimaryDatabase } from '../../database/primary-database.ts';
import { findReservation } from '../../database/reserved-connection.ts';
import type { SqlSyntax } from '../../database/sql/lexer.ts';
import type { ChangedRowValues, TableChanges } from '../changes.ts';
import { CatalogRefresher } from './catalog-refresher.ts';
import { ObservedCall } from './observed-call.ts';
import type { SessionState, SessionTracker, TransactionState } from './session-tracker.ts';
import type { TableWatchlist } from './table-watchlist.ts';
import { UnansweredWrites } from './unanswered-writes.ts';
import { WriteSet } from './write-set.ts';

export interface TransactionTrackerHost {
  readonly database: PrimaryDatabase;
  readonly sessions: SessionTracker;
  readonly watchlist: TableWatchlist;
  /** Called when `writes` are committed. If not `certain`, they only may have been, as when the statement failed. */
  committed(writes: WriteSet, outcome: { certain: boolean }): Promise<unknown>;
  /** The columns whose values are wanted of a write to `table`. If there are none, it is not read row by row. */
  keyColumnsOf(table: string): ReadonlySet<string>;
  /** The milliseconds after which every cached value has been reloaded, whatever its version. */
  horizon(): number;
  /**
   * Called when the database's answer suggests that memory has stale rows of these tables. Undefined stands for all.
   * `changes` may say which rows.
   */
  contradicted(tables: readonly string[] | undefined, changes?: TableChanges): void;
}

/** One call to the database, which `run` sends. */
export interface OutgoingStatement<T> {
  readonly sql: string;
  readonly params: readonly unknown[] | undefined;
  run(): Promise<T>;
  /** The number of rows that the call wrote, or NaN if the result does not say. */
  affectedBy(result: T): number;
}

const UNRESOLVED_SQL = 'SQL that the catalog could not be asked about';
const UNKNOWN_TRANSACTION = new Bypass(
  'transaction',
  'the transaction was not begun through MikroORM, or began before the cache',
  { remedy: 'Begin it with em.transactional()' },
);
const AWAITING_CATALOG = new Bypass('transaction', 'the catalog has yet to say what the transaction has written', {
  transient: true,
});

/** Follows every statement on the primary's connections, to know what each transaction wrote and when it commits. */
export class TransactionTracker {
  readonly sessions: SessionTracker;
  readonly syntax: SqlSyntax;
  /** Set when the cache joins a running ORM, where a transaction that was never seen may have written anything. */
  distrustUnknown = false;
  /** Gives the changed rows of the statement being sent. Derived values set it, in `derived/flush-tracking.ts`. */
  rowsOf: (table: string) => ChangedRowValues | undefined = () => undefined;
  readonly keyColumnsOf: TransactionTrackerHost['keyColumnsOf'];
  readonly #byContext = new WeakMap<object, TransactionState>();
  /** The writes of the calls under way that will commit something. */
  readonly #committing = new Set<WriteSet>();
  readonly #host: TransactionTrackerHost;
  readonly #catalogRefresher: CatalogRefresher;
  readonly #unanswered: UnansweredWrites;

  constructor(host: TransactionTrackerHost) {
    this.#host = host;
    this.syntax = host.database.dialect.syntax;
    this.sessions = host.sessions;
    this.keyColumnsOf = host.keyColumnsOf;
    this.#catalogRefresher = new CatalogRefresher(host.database);
    this.#unanswered = new UnansweredWrites(host.database, host.horizon, (writes) =>
      runDetached(() => host.committed(writes, { certain: false })),
    );
  }

  /** Listens to the driver's client of a connection, which tells when it closes and whether it is in a transaction. */
  watchClient(session: SessionState, client: NativeClient): void {
    if (session.wired) return;
    session.wired = true;
    session.discard = watchSocket(client, {
      closed: () => this.sessions.close(session),
      ready: (inTransaction) => {
        session.inTransaction = inTransaction;
        for (const call of session.onIdle.splice(0)) call();
        this.#reconcile(session);
      },
    });
  }

  /** Ties MikroORM's context of a transaction or savepoint to the transaction that is open on `connection`. */
  link(context: object, connection: object): void {
    const transaction = this.sessions.get(connection)?.transaction;
    if (transaction) this.#byContext.set(context, transaction);
  }

  /** What is known of the transaction that `context` belongs to. Its savepoints' contexts give the same object. */
  stateOf(context: object): TransactionState | undefined {
    return this.#byContext.get(context);
  }

  /** Whether `context` is of an open transaction. In after-commit hooks, an EntityManager still holds an ended one. */
  isOpen(context: object | undefined): context is object {
    return context !== undefined && context !== null && !this.#byContext.get(context)?.ended;
  }

  /** Treats every table and the catalog as possibly changed by `what`, whose SQL could not be read. */
  committedUnseen(what: string): Promise<unknown> {
    const writes = new WriteSet();
    writes.suspect = what;
    writes.changesCatalog = true;
    return this.#host.committed(writes, { certain: false });
  }

  /** Whether `obstacle` could find anything for some transaction. While false, lookups need not call it. */
  get mayObstruct(): boolean {
    return this.sessions.anyDiverges || this.distrustUnknown;
  }

  /** Whether a commit of this process may have changed one of these tables, and has yet to expire it. */
  isCommitting(tables: readonly string[]): boolean {
    return [...this.#committing].some(
      ({ written, maybeWritten, suspect, unresolved }) =>
        suspect || unresolved || tables.some((table) => written.has(table) || maybeWritten.has(table)),
    );
  }

  /** The reason why this open transaction must read these tables from SQL, if there is one. */
  obstacle(context: object, tables: readonly string[]): Bypass | undefined {
    if (!this.mayObstruct) return undefined;
    const transaction = this.#byContext.get(context);
    if (!transaction) return UNKNOWN_TRANSACTION;
    const { writes, repeatableRead, alteredSetting } = transaction;
    if (writes.unresolved) this.#resolveWrites(transaction);
    const written = tables.find((table) => writes.written.has(table) || writes.maybeWritten.has(table));
    let detail = writes.suspect && `the transaction has run ${writes.suspect}, which may write any table`;
    if (written) detail = `the transaction has written '${written}'`;
    if (alteredSetting) detail = `the transaction has set '${alteredSetting}'`;
    if (repeatableRead ?? this.sessions.repeatableReadByDefault)
      detail = 'the transaction is at repeatable read or above';
    if (detail) return new Bypass('transaction', detail, { remedy: 'Read it before the transaction, or after' });
    return writes.unresolved && AWAITING_CATALOG;
  }

  /**
   * Tries again to work out what the transaction has written. If the catalog needs a refresh, that runs in the
   * background: the transaction holds a connection, and must not wait for a second.
   */
  #resolveWrites(transaction: TransactionState): void {
    const { catalog } = this.#host.database;
    const { writes } = transaction;
    const impact = writes.unresolved && this.#host.watchlist.impactOf(writes.unresolved);
    if (impact?.namesToLookUp) {
      if (transaction.catalogRevision !== catalog.revision)
        this.#catalogRefresher.refreshInBackground(impact.namesToLookUp);
      transaction.catalogRevision = catalog.revision;
      return;
    }
    writes.resolve(impact);
    for (const setting of impact?.settings ?? []) {
      transaction.alteredSetting ??= setting.name;
      if (!setting.local) transaction.settings.push(setting);
    }
  }

  /** Runs one call to the database and records its effects. If it commits a write, caches expire before it returns. */
  observe<T>(session: SessionState, statement: OutgoingStatement<T>): Promise<T> {
    const reservation = findReservation(session.connection);
    if (reservation) return reservation.guard(statement.sql, statement.run);
    const { watchlist } = this.#host;
    if (!watchlist.started) return statement.run();
    const read = () => new ObservedCall(statement, session, watchlist, this);
    if (watchlist.ignores(statement.sql)) {
      return statement.run().catch((error) => {
        this.#failed(read(), error);
        throw error;
      });
    }
    const observed = read();
    if (!observed.matters) return statement.run();

    this.sessions.review();
    session.pending++;
    session.inTransaction = undefined;
    const running = statement.run().then(
      (result) => {
        // A write that finds no row may have been based on a stale one.
        if (observed.reached.length > 0 && statement.affectedBy(result) === 0)
          this.#host.contradicted(observed.watchedTargets, observed.rowChanges);
        return this.#finish(session, observed, undefined)?.then(() => result) ?? result;
      },
      async (error) => {
        await this.#finish(session, observed, this.#failed(observed, error));
        throw error;
      },
    );
    if (observed.committed.empty) return running;
    this.#committing.add(observed.committed);
    return running.finally(() => this.#committing.delete(observed.committed));
  }

  #failed(observed: ObservedCall, error: unknown): FailureKind {
    const failure = classifyFailure(this.syntax, error);
    this.#host.contradicted(observed.contradictedBy(failure));
    observed.fail(failure, error);
    return failure;
  }

  #finish(
    session: SessionState,
    observed: ObservedCall,
    failure: FailureKind | undefined,
  ): Promise<unknown> | undefined {
    const { committed } = observed;
    for (const setting of observed.settings)
      if (!failure || setting.value !== null) this.sessions.set(session, setting);
    // The cache sends its own statement only on a connection that works and is in no transaction.
    const mayAsk = failure !== 'unanswered' && !session.transaction && (!failure || observed.ending.length === 0);
    if (committed.unresolved && !mayAsk) committed.suspect ??= UNRESOLVED_SQL;
    const outcome = { certain: !failure };
    const work: Promise<unknown>[] = [];
    if (!committed.empty) work.push(this.#host.committed(committed, outcome));
    if (!committed.empty && failure === 'unanswered') this.#unanswered.add(committed, session);
    if (committed.unresolved && mayAsk && !committed.changesCatalog)
      work.push(this.#resolveCommit(session, committed, outcome));
    for (const transaction of observed.ending) this.sessions.end(transaction);
    session.pending--;
    this.#reconcile(session);
    this.sessions.review();
    return work.length > 1 ? Promise.all(work) : work[0];
  }

  /** Refreshes the catalog to learn which other tables a commit has changed, and expires those too. */
  async #resolveCommit(session: SessionState, writes: WriteSet, outcome: { certain: boolean }): Promise<void> {
    const impactNow = () => writes.unresolved && this.#host.watchlist.impactOf(writes.unresolved);
    const names = impactNow()?.namesToLookUp;
    const answered = !names || (await this.#catalogRefresher.refreshAfterCommit(session.query, names));
    const impact = impactNow();
    const discovered = writes.resolve(impact);
    if (!answered) discovered.suspect ??= UNRESOLVED_SQL;
    for (const setting of impact?.settings ?? []) if (!setting.local) this.sessions.set(session, setting);
    this.sessions.review();
    if (!discovered.empty) await this.#host.committed(discovered, outcome);
  }

  /**
   * PostgreSQL reports after each statement whether a transaction is open. That overrules what the SQL's text
   * suggested.
   */
  #reconcile(session: SessionState): void {
    const { transaction, inTransaction } = session;
    if (session.pending > 0 || inTransaction === undefined || inTransaction === !!transaction) return;
    if (findReservation(session.connection)) return;
    if (transaction) {
      const { writes } = transaction;
      if (writes.unresolved) writes.suspect ??= UNRESOLVED_SQL;
      if (!writes.empty) this.#host.committed(writes, { certain: false });
      for (const setting of transaction.settings) if (setting.value !== null) this.sessions.set(session, setting);
      this.sessions.end(transaction);
      session.transaction = undefined;
    } else this.sessions.beginUnseen(session);
    this.sessions.review();
  }
}
