import { LRUCache } from 'lru-cache';
import type { Clock } from '../../base/clock.ts';
import { getOrInsert } from '../../base/maps.ts';
import { structuralKey } from '../../base/structural-key.ts';
import type { ConnectionProvider } from '../../database/connection-provider.ts';
import { type AnswerDifference, findDifference } from './answer-difference.ts';
import { countAnswerRows } from './comparable-answer.ts';
import { type ConfirmedMismatch, confirmMismatch, type MismatchVerdict } from './confirm-mismatch.ts';
import type { ReadReplay } from './read-replay.ts';
import { TimeBudget } from './time-budget.ts';

const KEPT_ROWS = 20_000;

/** The first two answers to a read, which differ. */
interface DifferingAnswers {
  readonly memory: unknown;
  readonly sql: unknown;
  readonly difference: AnswerDifference;
}

/**
 * Limits the work of confirming mismatches. Confirming one reads whole tables, and a read that differs once is likely
 * to differ every time, so verdicts are cached and new ones have a time budget.
 */
export class VerdictCache {
  /** The last mismatch of each read. A `stale` one is not kept, as the reload that follows puts an end to it. */
  readonly #known = new LRUCache<string, ConfirmedMismatch>({
    maxSize: KEPT_ROWS,
    sizeCalculation: ({ memory, sql }) => 10 + countAnswerRows(memory) + countAnswerRows(sql),
  });
  /** One budget for each table and kind of difference, so that a frequent difference does not hide a rare one. */
  readonly #budgets = new Map<string, TimeBudget>();
  readonly #clock: Clock;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  async verdictFor(
    replay: ReadReplay,
    { memory, sql, difference }: DifferingAnswers,
    provider: ConnectionProvider,
  ): Promise<MismatchVerdict> {
    const read = `${replay.describe()} ${structuralKey(replay.given)}`;
    const known = this.#known.get(read);
    if (known && !findDifference(memory, known.memory) && !findDifference(sql, known.sql)) return [known];
    const account = `${replay.table.name} ${difference.kind}`;
    const budget = getOrInsert(this.#budgets, account, () => new TimeBudget(this.#clock));
    const verdict = budget.exhausted ? undefined : await budget.charge(() => confirmMismatch(replay, provider));
    if (verdict?.length && verdict[0].kind !== 'stale') this.#known.set(read, verdict[0]);
    return verdict;
  }
}
