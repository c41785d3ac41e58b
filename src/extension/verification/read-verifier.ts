import { AsyncResource } from 'node:async_hooks';
import { nextTurn, withDeadline } from '../../base/clock.ts';
import { getOrInsert } from '../../base/maps.ts';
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

/** While this many reads or rows wait to be compared, further reads are skipped. */
const BACKLOG = { reads: 256, rows: 100_000 };
/**
 * After `connection`, a comparison's connection is closed. After `turn`, the next comparison starts even if this one
 * still waits, as it may for a load.
 */
const DEADLINE_MS = { connection: 5000, turn: 60_000 };

/** The answer that the caller got. */
interface CallerAnswer {
  /** The tables that answered from memory. Undefined in shadow mode, where SQL answered. */
  readonly served?: readonly CachedTable[] | undefined;
  readonly rows: number;
  /** In shadow mode: the read's own table is not cached, so memory's replay must send a statement too. */
  readonly resends?: boolean;
  /** Gives undefined for a stream in shadow mode, whose rows the caller takes as they come. */
  answer(): MaybeAsync<unknown>;
}

const verifiers = new WeakMap<PrimaryDatabase, ReadVerifier>();

/**
 * Compares memory's answers with SQL's, for the `verify` and `shadow` options. It works in the background after each
 * caller has its answer: one read at a time, on one connection.
 */
export class ReadVerifier {
  /** Settles once all the reads submitted so far have been dealt with. */
  idle: Promise<unknown> = Promise.resolve();
  /**
   * Limits replays that send a statement. Shadow mode would otherwise double the load on large tables that refer to
   * cached ones.
   */
  readonly resendBudget: TimeBudget;
  #reads = 0;
  #rows = 0;
  readonly #verdicts: VerdictCache;
  readonly #database: PrimaryDatabase;

  static of(database: PrimaryDatabase): ReadVerifier {
    return getOrInsert(verifiers, database, () => new ReadVerifier(database));
  }

  private constructor(database: PrimaryDatabase) {
    this.#database = database;
    this.resendBudget = new TimeBudget(database.clock);
    this.#verdicts = new VerdictCache(database.clock);
  }

  /**
   * Makes a replay, or returns undefined if the backlog is full or `make` throws. No error here may reach the caller.
   */
  prepare<T extends ReadReplay>(make: () => T): T | undefined {
    try {
      // Reads that a filter or a hook makes during a replay are not compared themselves.
      return this.#isFull || currentScope().rehearsal ? undefined : make();
    } catch {
      return undefined;
    }
  }

  get #isFull(): boolean {
    return this.#reads >= BACKLOG.reads || this.#rows >= BACKLOG.rows;
  }

  /** Queues a read to be compared. */
  submit(replay: ReadReplay, given: CallerAnswer): void {
    if (this.#isFull) return;
    this.#reads++;
    this.#rows += given.rows;
    const database = this.#database;
    // The comparison runs in the caller's async context, which filters can read.
    const compare = AsyncResource.bind(() => this.#compareInTime(replay, given));
    this.idle = this.idle
      .then(nextTurn)
      .then(() => (database.closed ? undefined : database.runShared(compare)))
      // The caller already has its answer, so a comparison that fails is simply skipped.
      .catch(() => {})
      .then(() => {
        this.#reads--;
        this.#rows -= given.rows;
      });
    const read = given.served ? undefined : activeTrace()?.read;
    if (read) read.preview = this.idle;
  }

  #compareInTime(replay: ReadReplay, given: CallerAnswer): Promise<void> {
    const overdue = new AbortController();
    const provider = new ConnectionProvider(this.#database, overdue.signal);
    const comparing = withScope({ rehearsal: 'repeat', cachedOnly: false }, () =>
      this.#compare(replay, given, provider),
    );
    const { clock } = this.#database;
    return withDeadline(
      clock,
      DEADLINE_MS.turn,
      comparing.finally(clock.after(DEADLINE_MS.connection, () => overdue.abort())),
    );
  }

  async #compare(
    replay: ReadReplay,
    { served, resends, answer }: CallerAnswer,
    provider: ConnectionProvider,
  ): Promise<void> {
    const preview = () => withScope({ rehearsal: 'preview' }, () => replay.fromMemory(provider));
    const fromMemory = served ? undefined : await (resends ? this.resendBudget.charge(preview) : preview());
    const tables = served ?? fromMemory?.sources.map(({ table }) => table);
    if (!tables) return;
    const given = await answer();
    const sql =
      (fromMemory ? given : undefined) ?? (await provider.withConnection((context) => replay.fromSql(context)));
    const memory = fromMemory ? fromMemory.answer : given;
    const difference = findDifference(memory, sql);
    const mismatches = difference ? await this.#verdicts.verdictFor(replay, { memory, sql, difference }, provider) : [];
    if (!mismatches) return;
    const compared = [...tables.filter(({ sampler }) => sampler), ...mismatches.map(({ source }) => source.table)];
    for (const { monitor } of new Set(compared)) monitor.verified++;
    for (const mismatch of mismatches) this.#report(replay, mismatch);
  }

  #report(replay: ReadReplay, { kind, difference, source: { table, entry, snapshot } }: ConfirmedMismatch): void {
    const age = this.#database.clock.now() - entry.loadedAt;
    // A stale snapshot is dropped before the event is emitted, so that no read after the event gets the old rows.
    if (snapshot) {
      entry.outdated(snapshot);
      entry.versions.expire(entry.tables.map(({ name }) => name));
      if (!entry.loadObstacle()) entry.refreshInBackground();
    }
    // Listeners run outside the replay's scope, as their own reads are the application's.
    withScope({ rehearsal: undefined, trace: undefined }, () =>
      table.monitor.mismatched({
        kind,
        schema: entry.loader.selection.schema,
        read: replay.describe(),
        difference: describeDifference(difference),
        age,
        values: () => ({
          given: replay.given,
          memory: answerToPlain(difference.memory),
          sql: answerToPlain(difference.sql),
        }),
      }),
    );
  }
}
