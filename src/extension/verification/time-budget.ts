import type { Clock } from '../../base/clock.ts';

const SHARE = 0.05;
const BURST_MS = 2000;

/** Limits one kind of work to a twentieth of the elapsed time, after a first burst of two seconds. */
export class TimeBudget {
  /** The moment at which enough time will have passed to pay for the work so far. */
  #paidAt = -Infinity;
  readonly #clock: Clock;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  get exhausted(): boolean {
    return this.#paidAt - this.#clock.now() > BURST_MS / SHARE;
  }

  charge<T>(work: () => Promise<T>): Promise<T> {
    const started = this.#clock.now();
    return work().finally(() => {
      this.#paidAt = Math.max(this.#paidAt, started) + (this.#clock.now() - started) / SHARE;
    });
  }
}
