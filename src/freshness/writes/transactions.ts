import { Bypass } from '../../base/bypass.ts';
import type { Catalog } from '../../database/catalog/catalog.ts';
import { type Failure, failureOf } from '../../database/dialects/failures.ts';
import { reservationOf } from '../../database/reservation.ts';
import type { Syntax } from '../../database/sql/lexer.ts';
import { effectsOf } from '../../database/sql/statements.ts';
import { type NativeClient, watchWire } from '../../database/wire.ts';
import type { KnownRows } from '../changes.ts';
import type { CatalogQuestions } from './catalog-questions.ts';
import type { Session, Sessions, Transaction } from './sessions.ts';
import { Step } from './step.ts';
import type { Watchlist } from './watchlist.ts';
import { Writes } from './writes.ts';

export interface TransactionsHost {
  readonly syntax: Syntax;
  readonly questions: CatalogQuestions;
  readonly catalog: Catalog;
  readonly sessions: Sessions;
  readonly watchlist: Watchlist;
  /** If not `certain`, the statement failed, and they may have been committed all the same. */
  committed(writes: Writes, outcome: { certain: boolean }): Promise<unknown>;
  /** As `committed`, for writes that may land later. */
  unanswered(writes: Writes, session: Session): void;
  /** The database has shown that it may hold other rows than memory does; absent means any table. */
  contradicted(tables: readonly string[] | undefined): void;
}

/** One call to the database. */
export interface Statement<T> {
  readonly sql: string;
  readonly params: readonly unknown[] | undefined;
  run(): Promise<T>;
  /** How many rows it wrote; NaN if that is not said. */
  affectedBy(result: T): number;
}

const UNJUDGED = 'SQL that the catalog could not be asked about';
const UNKNOWN = new Bypass('transaction', 'the transaction was not begun through MikroORM, or began before the cache', {
  remedy: 'Begin it with em.transactional()',
});
const UNSETTLED = new Bypass('transaction', 'the catalog has yet to say what the transaction has written', {
  passing: true,
});

/** Follows every statement on the primary's connections, to know what each transaction wrote and when it commits. */
export class Transactions {
  readonly sessions: Sessions;
  readonly syntax: Syntax;
  /** A transaction that is not known may have written anything, unseen. */
  distrustUnknown = false;
  rowsOf: (table: string) => KnownRows | undefined = () => undefined;
  readonly #byContext = new WeakMap<object, Transaction>();
  /** The calls under way that commit something. */
  readonly #committing = new Set<Writes>();
  readonly #host: TransactionsHost;

  constructor(host: TransactionsHost) {
    this.#host = host;
    this.syntax = host.syntax;
    this.sessions = host.sessions;
  }

  /** Takes in the driver's own client for a connection, which knows more than the text of statements tells. */
  wire(session: Session, client: NativeClient): void {
    if (session.wired) return;
    session.wired = true;
    session.discard = watchWire(client, {
      closed: () => this.sessions.close(session),
      ready: (inTransaction) => {
        session.inTransaction = inTransaction;
        for (const call of session.onIdle.splice(0)) call();
        this.#reconcile(session);
      },
    });
  }

  /** Ties MikroORM's object for a transaction or savepoint to the connection that it runs on. */
  link(context: object, connection: object): void {
    const transaction = this.sessions.get(connection)?.transaction;
    if (transaction) this.#byContext.set(context, transaction);
  }

  has(context: object): boolean {
    return this.#byContext.has(context);
  }

  /** An EntityManager still holds its context in after-commit hooks, when there is no transaction any more. */
  isOpen(context: object | undefined): context is object {
    return context !== undefined && context !== null && !this.#byContext.get(context)?.ended;
  }

  /** Something that could not be read may have changed any table, and the catalog. */
  committedUnseen(what: string): Promise<unknown> {
    return this.#host.committed(Object.assign(new Writes(), { suspect: what, defines: true }), { certain: false });
  }

  /** Whether some open transaction may have an `obstacle`. */
  get wary(): boolean {
    return this.sessions.busy || this.distrustUnknown;
  }

  /** Whether a commit of this process may have changed one of these tables, and has yet to expire it. */
  isCommitting(tables: readonly string[]): boolean {
    return [...this.#committing].some(
      ({ sure, maybe, suspect, unsettled }) =>
        suspect || unsettled || tables.some((table) => sure.has(table) || maybe.has(table)),
    );
  }

  /** Why this open transaction must read these tables from SQL, if it must. */
  obstacle(context: object, tables: readonly string[]): Bypass | undefined {
    if (!this.wary) return undefined;
    const transaction = this.#byContext.get(context);
    if (!transaction) return UNKNOWN;
    const { writes, strict, altered } = transaction;
    if (writes.unsettled) this.#judgeAgain(transaction);
    const written = tables.find((table) => writes.sure.has(table) || writes.maybe.has(table));
    let detail = writes.suspect && `the transaction has run ${writes.suspect}, which may write any table`;
    if (written) detail = `the transaction has written '${written}'`;
    if (altered) detail = `the transaction has set '${altered}'`;
    if (strict ?? this.sessions.strictByDefault) detail = 'the transaction is at repeatable read or above';
    if (detail) return new Bypass('transaction', detail, { remedy: 'Read it before the transaction, or after' });
    return writes.unsettled && UNSETTLED;
  }

  /** The transaction holds a connection, so it does not wait for the catalog's answer. */
  #judgeAgain(transaction: Transaction): void {
    const { catalog } = this.#host;
    const { writes } = transaction;
    const verdict = writes.unsettled && this.#host.watchlist.judge(writes.unsettled);
    if (verdict?.sought) {
      if (transaction.judgedBy !== catalog.revision) this.#host.questions.seek(verdict.sought);
      transaction.judgedBy = catalog.revision;
      return;
    }
    writes.settle(verdict);
    for (const setting of verdict?.settings ?? []) {
      transaction.altered ??= setting.name;
      if (!setting.local) transaction.settings.push(setting);
    }
  }

  /** Runs one call to the database. If it commits a write, the caches are expired before it returns. */
  observe<T>(session: Session, statement: Statement<T>): Promise<T> {
    const reservation = reservationOf(session.connection);
    if (reservation) return reservation.guard(statement.sql, statement.run);
    const { watchlist } = this.#host;
    if (!watchlist.started) return statement.run();
    const read = () => new Step(effectsOf(statement.sql, this.syntax, statement.params), session, watchlist, this);
    if (watchlist.ignores(statement.sql)) {
      return statement.run().catch((error) => {
        this.#failed(read(), statement.sql, error);
        throw error;
      });
    }
    const step = read();
    if (!step.matters) return statement.run();

    this.sessions.review();
    session.pending++;
    session.inTransaction = undefined;
    const running = statement.run().then(
      (result) => {
        if (step.reached.length > 0 && statement.affectedBy(result) === 0) this.#host.contradicted(step.named);
        return this.#finish(session, step, undefined)?.then(() => result) ?? result;
      },
      async (error) => {
        await this.#finish(session, step, this.#failed(step, statement.sql, error));
        throw error;
      },
    );
    if (step.committed.empty) return running;
    this.#committing.add(step.committed);
    return running.finally(() => this.#committing.delete(step.committed));
  }

  #failed(step: Step, sql: string, error: unknown): Failure {
    const failure = failureOf(this.syntax, error);
    this.#host.contradicted(step.contradictedBy(failure));
    step.fail(failure, sql, error);
    return failure;
  }

  #finish(session: Session, step: Step, failure: Failure | undefined): Promise<unknown> | undefined {
    const { committed } = step;
    for (const setting of step.settings) if (!failure || setting.value !== null) this.sessions.set(session, setting);
    // Only a connection that is sound, and in nobody's transaction, is sent a statement of the cache's.
    const mayAsk = failure !== 'unanswered' && !session.transaction && (!failure || step.ending.length === 0);
    if (committed.unsettled && !mayAsk) committed.suspect ??= UNJUDGED;
    const outcome = { certain: !failure };
    const work: Promise<unknown>[] = [];
    if (!committed.empty) work.push(this.#host.committed(committed, outcome));
    if (!committed.empty && failure === 'unanswered') this.#host.unanswered(committed, session);
    if (committed.unsettled && mayAsk && !committed.defines) work.push(this.#settle(session, committed, outcome));
    for (const transaction of step.ending) this.sessions.end(transaction);
    session.pending--;
    this.#reconcile(session);
    this.sessions.review();
    return work.length > 1 ? Promise.all(work) : work[0];
  }

  /** Asks the catalog what a commit has reached, and expires that too. */
  async #settle(session: Session, writes: Writes, outcome: { certain: boolean }): Promise<void> {
    const judge = () => writes.unsettled && this.#host.watchlist.judge(writes.unsettled);
    const sought = judge()?.sought;
    const answered = !sought || (await this.#host.questions.ask(session.query, sought));
    const verdict = judge();
    const news = writes.settle(verdict);
    if (!answered) news.suspect ??= UNJUDGED;
    for (const setting of verdict?.settings ?? []) if (!setting.local) this.sessions.set(session, setting);
    this.sessions.review();
    if (!news.empty) await this.#host.committed(news, outcome);
  }

  /** PostgreSQL says after each statement whether a transaction is open. Where that is a surprise, it is right. */
  #reconcile(session: Session): void {
    const { transaction, inTransaction } = session;
    if (session.pending > 0 || inTransaction === undefined || inTransaction === !!transaction) return;
    if (reservationOf(session.connection)) return;
    if (transaction) {
      const { writes } = transaction;
      if (writes.unsettled) writes.suspect ??= UNJUDGED;
      if (!writes.empty) this.#host.committed(writes, { certain: false });
      for (const setting of transaction.settings) if (setting.value !== null) this.sessions.set(session, setting);
      this.sessions.end(transaction);
      session.transaction = undefined;
    } else this.sessions.beginUnseen(session);
    this.sessions.review();
  }
}
