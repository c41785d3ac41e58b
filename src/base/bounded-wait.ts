import type { Clock } from './clock.ts';

/** How long a caller waits for work that another began. */
export const MAX_SHARED_WAIT_MS = 1000;

/** Settles as `work` does. Once it has taken too long, `instead` is started, and the first of the two to settle counts. */
export function withFallbackIfSlow<T>(clock: Clock, work: Promise<T>, instead: () => T | Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(MAX_SHARED_WAIT_MS, () => Promise.resolve().then(instead).then(resolve, reject));
    work.then(resolve, reject).finally(cancel);
  });
}

/**
 * Work that is too dear for every waiting caller to repeat. While it is overdue, one more of them starts it each
 * second, and the first result answers all.
 */
export class HedgedWork<T> {
  readonly result: Promise<T>;
  readonly #clock: Clock;
  #resolve!: (value: T) => void;
  #reject!: (error: unknown) => void;
  #settled = false;
  #overdue = false;
  #cancel = () => {};
  /** The latest caller who has no attempt of its own. */
  #next: (() => Promise<T>) | undefined = undefined;

  constructor(clock: Clock, attempt: () => Promise<T>) {
    this.#clock = clock;
    this.result = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
    this.#start(attempt);
  }

  join(attempt: () => Promise<T>): void {
    if (this.#settled) return;
    if (this.#overdue) this.#start(attempt);
    else this.#next = attempt;
  }

  #start(attempt: () => Promise<T>): void {
    this.#overdue = false;
    this.#next = undefined;
    this.#cancel = this.#clock.after(MAX_SHARED_WAIT_MS, () => {
      if (this.#next) this.#start(this.#next);
      else this.#overdue = true;
    });
    const end = () => {
      this.#settled = true;
      this.#next = undefined;
      this.#cancel();
    };
    attempt().finally(end).then(this.#resolve, this.#reject);
  }
}
