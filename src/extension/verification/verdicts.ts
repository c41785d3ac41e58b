import { LRUCache } from 'lru-cache';
import type { Clock } from '../../base/clock.ts';
import { structuralKey } from '../../base/structural.ts';
import type { Borrower } from '../../database/borrower.ts';
import { sizeOf } from './answer.ts';
import { Budget } from './budget.ts';
import { type Difference, differenceOf } from './difference.ts';
import { type Finding, judge, type Verdict } from './judge.ts';
import type { Trial } from './trial.ts';

const KEPT_ROWS = 20_000;

/** The first two answers to a read. */
export interface Dispute {
  readonly memory: unknown;
  readonly sql: unknown;
  readonly difference: Difference;
}

/** Judging reads whole tables, and a read that differs once is likely to each time. This keeps that work small. */
export class Verdicts {
  /** By read. Staleness is not among them, as its reload ends it. */
  readonly #known = new LRUCache<string, Finding>({
    maxSize: KEPT_ROWS,
    sizeCalculation: ({ memory, sql }) => 10 + sizeOf(memory) + sizeOf(sql),
  });
  /** By table and kind, so that a frequent difference does not hide a rare one. */
  readonly #budgets = new Map<string, Budget>();
  readonly #clock: Clock;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  async on(trial: Trial, { memory, sql, difference }: Dispute, borrower: Borrower): Promise<Verdict> {
    const read = `${trial.describe()} ${structuralKey(trial.given)}`;
    const known = this.#known.get(read);
    if (known && !differenceOf(memory, known.memory) && !differenceOf(sql, known.sql)) return [known];
    const account = `${trial.table.name} ${difference.kind}`;
    const budget = this.#budgets.get(account) ?? new Budget(this.#clock);
    this.#budgets.set(account, budget);
    const verdict = budget.spent ? undefined : await budget.charge(() => judge(trial, borrower));
    if (verdict?.length && verdict[0].kind !== 'stale') this.#known.set(read, verdict[0]);
    return verdict;
  }
}
