// Limits how long a caller waits for shared work that another caller started, as that work may hang.
import type { Clock } from './clock.ts';

/** How long a caller waits for work that another caller started, before it tries something else. */
export const MAX_SHARED_WAIT_MS = 1000;

/**
 * Waits for `work`, and also starts `fallback` if that takes longer than `MAX_SHARED_WAIT_MS`. The first of the two to
 * settle gives the result.
 */
export function withFallbackIfSlow<T>(clock: Clock, work: Promise<T>, fallback: () => T | Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(MAX_SHARED_WAIT_MS, () => Promise.resolve().then(fallback).then(resolve, reject));
    work.then(resolve, reject).finally(cancel);
  });
}

/**
 * One result that several callers wait for, and that is too costly for all of them to compute. While the work is
 * overdue, one more waiting caller starts its own attempt each second. The first attempt to settle answers everyone.
 */
export class HedgedWork<T> {
  readonly result: Promise<T>;
  readonly #clock: Clock;
  #resolve!: (value: T) => void;
  #reject!: (error: unknown) => void;
  #settled = false;
  #overdue = false;
  #cancel = () => {};
  /** The attempt to start when the work becomes overdue: that of the latest caller to join. */
  #next: (() => Promise<T>) | undefined = undefined;

  constructor(clock: Clock, attempt: () => Promise<T>) {
    this.#clock = clock;
    this.result = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
    this.#start(attempt);
  }

  /** Adds a waiting caller. Its `attempt` runs only if the work is overdue, or becomes so. */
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
