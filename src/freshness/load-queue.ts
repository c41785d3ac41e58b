import { withFallbackIfSlow } from '../base/bounded-wait.ts';
import type { Clock } from '../base/clock.ts';

const LANES = 4;

/**
 * Runs loads a few at a time. Hundreds at once would queue at the pool, where their time limits would run out and the
 * application's statements would wait behind them. A load that takes too long stops holding up the next.
 */
export class LoadQueue {
  readonly #lanes: Promise<unknown>[] = [];
  #turn = 0;
  readonly #clock: Clock;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  run<T>(load: () => Promise<T>): Promise<T> {
    const lane = this.#turn++ % LANES;
    const free = this.#lanes[lane] ?? Promise.resolve();
    const result = free.then(load);
    const ended = result.then(ignore, ignore);
    this.#lanes[lane] = free.then(() => withFallbackIfSlow(this.#clock, ended, ignore));
    return result;
  }
}

function ignore(): void {}
