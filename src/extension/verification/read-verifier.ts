import { AsyncResource } from 'node:async_hooks';
import { nextTurn, withDeadline } from '../../base/clock.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { ConnectionProvider } from '../../database/connection-provider.ts';
import type { PrimaryDatabase } from '../../database/primary-database.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { currentScope, withScope } from '../../tables/context/scopes.ts';
import { activeTrace } from '../../tables/context/trace.ts';
import { describeDifference, findDifference } from './answer-difference.ts';
import { answerToPlain } from './comparable-answer.ts';
import type { ConfirmedMismatch } from './confirm-mismatch.ts';
import type { ReadReplay } from './read-replay.ts';
import { TimeBudget } from './time-budget.ts';
import { VerdictCache } from './verdict-cache.ts';

/** Past either, a read is not compared. */
const BACKLOG = { reads: 256, rows: 100_000 };
/** When a comparison's connection is closed, and when the next starts though this one still waits, as for a load. */
const DEADLINE_MS = { connection: 5000, turn: 60_000 };

/** The answer that the caller got. */
export interface CallerAnswer {
  /** The tables whose memory gave it. Absent in shadow, where SQL did. */
  readonly served?: readonly CachedTable[] | undefined;
  readonly rows: number;
  /** In shadow: its own table is not cached, so memory must send a statement too. */
  readonly resends?: boolean;
  /** Undefined for a stream in shadow, whose rows the caller takes as they come. */
  answer(): MaybeAsync<unknown>;
}

const verifiers = new WeakMap<PrimaryDatabase, ReadVerifier>();

/** Compares memory's answers with SQL's after the callers have gone: one read at a time, on one connection. */
export class ReadVerifier {
  /** Settles once the reads that have been submitted are done with. */
  idle: Promise<unknown> = Promise.resolve();
  /** Or shadow would double the load on the large tables that refer to cached ones. */
  readonly resendBudget: TimeBudget;
  #reads = 0;
  #rows = 0;
  readonly #verdicts: VerdictCache;
  readonly #database: PrimaryDatabase;

  static of(database: PrimaryDatabase): ReadVerifier {
    const verifier = verifiers.get(database) ?? new ReadVerifier(database);
    verifiers.set(database, verifier);
    return verifier;
  }

  private constructor(database: PrimaryDatabase) {
    this.#database = database;
    this.resendBudget = new TimeBudget(database.clock);
    this.#verdicts = new VerdictCache(database.clock);
  }

  /** Undefined if there is no room for the trial. Nothing that goes wrong here may fail the caller. */
  prepare<T extends ReadReplay>(make: () => T): T | undefined {
    try {
      // What a filter or a hook reads during a trial is not compared in turn.
      return this.#isFull || currentScope().rehearsal ? undefined : make();
    } catch {
      return undefined;
    }
  }

  get #isFull(): boolean {
    return this.#reads >= BACKLOG.reads || this.#rows >= BACKLOG.rows;
  }

  submit(trial: ReadReplay, given: CallerAnswer): void {
    if (this.#isFull) return;
    this.#reads++;
    this.#rows += given.rows;
    const database = this.#database;
    // Filters can read the caller's async context.
    const compare = AsyncResource.bind(() => this.#compareInTime(trial, given));
    this.idle = this.idle
      .then(nextTurn)
      .then(() => (database.closed ? undefined : database.runShared(compare)))
      // The caller has had its answer, so a comparison that fails is only one that was not made.
      .catch(() => {})
      .then(() => {
        this.#reads--;
        this.#rows -= given.rows;
      });
    const read = given.served ? undefined : activeTrace()?.read;
    if (read) read.preview = this.idle;
  }

  #compareInTime(trial: ReadReplay, given: CallerAnswer): Promise<void> {
    const overdue = new AbortController();
    const borrower = new ConnectionProvider(this.#database, overdue.signal);
    const comparing = withScope({ rehearsal: 'repeat', cachedOnly: false }, () =>
      this.#compare(trial, given, borrower),
    );
    const { clock } = this.#database;
    return withDeadline(
      clock,
      DEADLINE_MS.turn,
      comparing.finally(clock.after(DEADLINE_MS.connection, () => overdue.abort())),
    );
  }

  async #compare(
    trial: ReadReplay,
    { served, resends, answer }: CallerAnswer,
    borrower: ConnectionProvider,
  ): Promise<void> {
    const preview = () => withScope({ rehearsal: 'preview' }, () => trial.fromMemory(borrower));
    const attempt = served ? undefined : await (resends ? this.resendBudget.charge(preview) : preview());
    const tables = served ?? attempt?.sources.map(({ table }) => table);
    if (!tables) return;
    const given = await answer();
    const sql = (attempt ? given : undefined) ?? (await borrower.withConnection((context) => trial.fromSql(context)));
    const memory = attempt ? attempt.answer : given;
    const difference = findDifference(memory, sql);
    const findings = difference ? await this.#verdicts.verdictFor(trial, { memory, sql, difference }, borrower) : [];
    if (!findings) return;
    const compared = [...tables.filter(({ sampler }) => sampler), ...findings.map(({ source }) => source.table)];
    for (const { monitor } of new Set(compared)) monitor.verified++;
    for (const finding of findings) this.#report(trial, finding);
  }

  #report(
    trial: ReadReplay,
    { kind, difference, source: { table, entry: keeper, snapshot } }: ConfirmedMismatch,
  ): void {
    const age = this.#database.clock.now() - keeper.loadedAt;
    // Before the event, so that no read after it gets the old rows.
    if (snapshot) {
      keeper.outdated(snapshot);
      keeper.versions.expire(keeper.tables.map(({ name }) => name));
      if (!keeper.loadObstacle()) keeper.refreshInBackground();
    }
    // A listener's own reads are the application's.
    withScope({ rehearsal: undefined, trace: undefined }, () =>
      table.monitor.mismatched({
        kind,
        schema: keeper.loader.selection.schema,
        read: trial.describe(),
        difference: describeDifference(difference),
        age,
        values: () => ({
          given: trial.given,
          memory: answerToPlain(difference.memory),
          sql: answerToPlain(difference.sql),
        }),
      }),
    );
  }
}
