import { MAX_SHARED_WAIT_MS } from '../base/bounded-wait.ts';
import type { Clock } from '../base/clock.ts';

/** One check or load of a versioned value, as the callers who wait for it see it. */
export class RefreshAttempt<T> {
  epoch: number;
  startedAt: number;
  /** False while nobody waits: a changed table is then dropped, not reloaded. */
  wanted: boolean;
  /** It has outlasted a caller's patience, so later callers do not wait for it. */
  overdue = false;
  /** It has taken so long that its connection may have gone silent. */
  hopeless = false;
  /** Resolves when it becomes `hopeless`. */
  readonly givenUp: Promise<undefined>;
  /** What those wait for who came too late for this refresh to speak for them. */
  next: Promise<T | undefined> | undefined = undefined;
  /** Undefined if it ended without a value: it was unwanted, or abandoned. */
  readonly result: Promise<T | undefined>;
  resolve!: (value: T | undefined) => void;
  reject!: (error: unknown) => void;
  readonly #abandoned = new AbortController();
  #cancelTimer = () => {};

  /** `limit` gives the milliseconds after which it is hopeless. */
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

  /** Aborted once the refresh has been abandoned, when it must change nothing any more. */
  get signal(): AbortSignal {
    return this.#abandoned.signal;
  }

  abandon(): void {
    this.#abandoned.abort();
    this.resolve(undefined);
  }
}
