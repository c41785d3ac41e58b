import { MAX_SHARED_WAIT_MS } from '../base/bounded-wait.ts';
import type { Clock } from '../base/clock.ts';

/** One version check or load that is under way, with the state that its waiting callers share. */
export class RefreshAttempt<T> {
  /** The value's count of invalidations at the start. If that has moved on, a write has overtaken this attempt. */
  epoch: number;
  startedAt: number;
  /** False while no caller waits for the result. A value that has changed is then expired, but not reloaded. */
  wanted: boolean;
  /** As in `VersionRequest`. */
  narrows = false;
  /** True after `MAX_SHARED_WAIT_MS`. Later callers do not wait for an overdue attempt. */
  overdue = false;
  /** True once the attempt has taken so long that its connection may be dead. The next caller replaces it. */
  hopeless = false;
  /** Resolves when the attempt becomes `hopeless`. */
  readonly givenUp: Promise<undefined>;
  /** The result of the following attempt, for callers who came too late to use this one's. */
  next: Promise<T | undefined> | undefined = undefined;
  /** Resolves to undefined if the attempt was abandoned, or skipped its load because it was not `wanted`. */
  readonly result: Promise<T | undefined>;
  resolve!: (value: T | undefined) => void;
  reject!: (error: unknown) => void;
  readonly #abandoned = new AbortController();
  #cancelTimer = () => {};

  /** `limit` gives the milliseconds after which the attempt is hopeless. */
  constructor(clock: Clock, { epoch, wanted }: { epoch: number; wanted: boolean }, limit: () => number) {
    this.epoch = epoch;
    this.startedAt = clock.now();
    this.wanted = wanted;
    this.result = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
    this.givenUp = new Promise((resolve) => {
      const giveUp = () => {
        this.hopeless = true;
        resolve(undefined);
      };
      this.#cancelTimer = clock.after(MAX_SHARED_WAIT_MS, () => {
        this.overdue = true;
        this.#cancelTimer = clock.after(limit() - MAX_SHARED_WAIT_MS, giveUp);
      });
    });
    const ended = () => this.#cancelTimer();
    this.result.then(ended, ended);
  }

  /** Aborts when the attempt is abandoned. From then on, its work must change nothing. */
  get signal(): AbortSignal {
    return this.#abandoned.signal;
  }

  abandon(): void {
    this.#abandoned.abort();
    this.resolve(undefined);
  }
}
