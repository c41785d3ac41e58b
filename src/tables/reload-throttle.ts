import { Bypass } from '../base/bypass.ts';
import type { Clock } from '../base/clock.ts';
import type { TableMonitor } from './table-monitor.ts';

/** Costs are in statements by key. One of those takes about as long as reading this many more rows. */
export const ROWS_PER_STATEMENT = 100;

export const loadCost = (rows: number) => 2 + rows / ROWS_PER_STATEMENT;

/** A fingerprint takes a third of the time that it takes to read the rows. Tables checked together share a statement. */
export const checkCost = (rows: number, together: boolean) => (together ? 1 : 2) + rows / (3 * ROWS_PER_STATEMENT);

/** Reloads that cost less than this each second are never held against a table. */
const ALLOWANCE_PER_SECOND = 100;
/** Nor is a short run of them, as a migration or an import makes. */
const GRACE = { cost: 200, reloads: 4 };
const MIN_QUIET_MS = 1000;
/** It is tried again once the reads since the last change would have paid for so many loads. */
const PATIENCE = { least: 2, most: 32 };

const OFTEN_WRITTEN = new Bypass(
  'often-written',
  'the table is written or checked so often that keeping it fresh costs more than it saves',
  { transient: true, remedy: 'If that is usual, stop caching it' },
);

/** Weighs a table's reloads and checks against the reads that they have spared, and says when to leave it to SQL. */
export class ReloadThrottle {
  /** What reloads have cost beyond what they saved. */
  #debt = 0;
  #settledAt = 0;
  #spared = 0;
  #lastCost = 0;
  /** By snapshot, since there last was no debt. One write reloads those of many tenants. */
  #reloads = new WeakMap<object, number>();
  #repeated = false;
  #throttled = false;
  #patience = PATIENCE.least;
  #changedAt = 0;
  #readsSinceChange = 0;
  readonly #monitor: TableMonitor;
  readonly #clock: Clock;

  constructor(monitor: TableMonitor, clock: Clock) {
    this.#monitor = monitor;
    this.#clock = clock;
  }

  noteChange(): void {
    this.#changedAt = this.#clock.now();
    this.#readsSinceChange = 0;
  }

  /** `loader` has loaded again because of a change, or has had the table scanned to see whether there was one. */
  charge(loader: object, cost: number): void {
    this.#payDownDebt();
    const reloads = (this.#reloads.get(loader) ?? 0) + 1;
    this.#reloads.set(loader, reloads);
    this.#repeated ||= reloads >= GRACE.reloads;
    this.#debt += cost;
    this.#lastCost = cost;
  }

  /** Called for each read that memory cannot answer as it stands. */
  refusal(): Bypass | undefined {
    if (!this.#throttled) {
      if (this.#debt === 0) return undefined;
      this.#payDownDebt();
      this.#throttled = this.#repeated && this.#debt > this.#debtLimit;
      if (!this.#throttled) return undefined;
    }
    const idle = Math.abs(this.#clock.now() - this.#changedAt);
    const quiet = idle >= Math.max(MIN_QUIET_MS, (this.#lastCost / ALLOWANCE_PER_SECOND) * 1000);
    if (!quiet && ++this.#readsSinceChange <= this.#patience * this.#lastCost) {
      this.#monitor.logOnce(OFTEN_WRITTEN);
      return OFTEN_WRITTEN;
    }
    // On trial: unless the next load pays for itself, the next change ends it.
    this.#throttled = false;
    this.#debt = this.#debtLimit;
    this.#settledAt = this.#changedAt;
    this.#patience = Math.min(2 * this.#patience, PATIENCE.most);
    return undefined;
  }

  reset(): void {
    this.#debt = 0;
    this.#throttled = false;
    this.#repeated = false;
    this.#reloads = new WeakMap();
    this.#patience = PATIENCE.least;
  }

  get #debtLimit(): number {
    return Math.max(GRACE.cost, GRACE.reloads * this.#lastCost);
  }

  #payDownDebt(): void {
    const [now, { statementsSaved: spared }] = [this.#clock.now(), this.#monitor];
    this.#debt -= Math.max(0, spared - this.#spared) + (Math.abs(now - this.#settledAt) / 1000) * ALLOWANCE_PER_SECOND;
    this.#settledAt = now;
    this.#spared = spared;
    if (this.#debt <= 0) this.reset();
  }
}
