import { Bypass } from '../base/bypass.ts';
import type { Clock } from '../base/clock.ts';
import type { TableMonitor } from './table-monitor.ts';

/** Costs here are counted in queries by key. One such query takes about as long as reading this many more rows. */
export const ROWS_PER_STATEMENT = 100;

export const loadCost = (rows: number) => 2 + rows / ROWS_PER_STATEMENT;

/** A fingerprint takes a third as long as reading the rows. Tables that are checked together share a statement. */
export const checkCost = (rows: number, together: boolean) => (together ? 1 : 2) + rows / (3 * ROWS_PER_STATEMENT);

/** A table may spend this much on reloads each second without being throttled. */
const ALLOWANCE_PER_SECOND = 100;
/** A short run of reloads, as from a migration or an import, is not throttled either. */
const GRACE = { cost: 200, reloads: 4 };
const MIN_QUIET_MS = 1000;
/**
 * A throttled table is retried once the reads since its last change would have paid for this many loads. The number
 * doubles with each retry.
 */
const PATIENCE = { least: 2, most: 32 };

const OFTEN_WRITTEN = new Bypass(
  'often-written',
  'the table is written or checked so often that keeping it fresh costs more than it saves',
  { transient: true, remedy: 'If that is usual, stop caching it' },
);

/**
 * Sends a table's reads to SQL while keeping it fresh costs more than the cache saves. Reloads and checks add to a
 * debt, which hits and the passing of time pay off.
 */
export class ReloadThrottle {
  /** What reloads and checks have cost beyond what was saved. */
  #debt = 0;
  #settledAt = 0;
  #saved = 0;
  #lastCost = 0;
  /**
   * The reloads of each loader since the debt was last zero. They are counted apart, as one write reloads many tenants.
   */
  #reloads = new WeakMap<object, number>();
  /** Whether some loader has reached `GRACE.reloads`. */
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

  /** Adds the cost of a reload after a change, or of a scan that checked for a change. */
  charge(loader: object, cost: number): void {
    this.#payDownDebt();
    const reloads = (this.#reloads.get(loader) ?? 0) + 1;
    this.#reloads.set(loader, reloads);
    this.#repeated ||= reloads >= GRACE.reloads;
    this.#debt += cost;
    this.#lastCost = cost;
  }

  /** Called for each read that needs a load or a check. Returns a `Bypass` while the table is throttled. */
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
    // Retry with the debt at its limit: unless the next load pays for itself, the next change throttles the table
    // again.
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
    const [now, { statementsSaved: saved }] = [this.#clock.now(), this.#monitor];
    this.#debt -= Math.max(0, saved - this.#saved) + (Math.abs(now - this.#settledAt) / 1000) * ALLOWANCE_PER_SECOND;
    this.#settledAt = now;
    this.#saved = saved;
    if (this.#debt <= 0) this.reset();
  }
}
