import { performance as realPerformance } from 'node:perf_hooks';
import { clearTimeout, setImmediate, setTimeout } from 'node:timers';

/** The cache's source of time and timers. Tests pass in their own. */
export interface Clock {
  /** Monotonic milliseconds. */
  now(): number;
  /** Calls `fn` once after `ms`, and keeps the process alive only if `awaited`. Returns a function that cancels it. */
  after(ms: number, fn: () => void, options?: { awaited: boolean }): () => void;
}

// Captured at import, so that fake timers which a test installs later cannot stall a load or a deadline.
const real = { setImmediate, setTimeout, clearTimeout };

/** Installing fake timers takes longer than this, so a check that found none stays true for this long. */
const FAKE_TIMER_CHECK_MS = 0.02;
const lastSeenReal = { at: -Infinity };

/**
 * Reads the time. Fake timers replace the global `performance`, and the ttl must follow them. The global's getter adds
 * a third to the cost of this function, so it is checked only once per `FAKE_TIMER_CHECK_MS`.
 */
function now(): number {
  const real = realPerformance.now();
  if (Math.abs(real - lastSeenReal.at) < FAKE_TIMER_CHECK_MS) return real;
  if (performance !== realPerformance) return performance.now();
  lastSeenReal.at = real;
  return real;
}

export const systemClock: Clock = {
  now,
  after(ms, fn, options) {
    let cancelled = false;
    // After the event loop was blocked, timers fire before the replies that arrived in time are read. Waiting for
    // `setImmediate` lets those replies cancel the timer.
    const timer = real.setTimeout(() => real.setImmediate(() => cancelled || fn()), ms);
    if (!options?.awaited) timer.unref();
    return () => {
      cancelled = true;
      real.clearTimeout(timer);
    };
  },
};

/** Resolves at the end of this turn of the event loop, when the work that is under way has reached its sockets. */
export const nextTurn = () => new Promise<void>((resolve) => real.setImmediate(resolve));

/** Waits for `work`, but calls `onTimeout` and rejects after `ms`. An undefined `ms` means no deadline. */
export function withDeadline<T>(
  clock: Clock,
  ms: number | undefined,
  work: Promise<T>,
  onTimeout?: () => void,
): Promise<T> {
  if (ms === undefined) return work;
  return new Promise((resolve, reject) => {
    const cancel = clock.after(ms, () => {
      onTimeout?.();
      reject(new Error(`no answer within ${ms} ms`));
    });
    work.then(resolve, reject).finally(cancel);
  });
}

/** Calls `step` for 0 to `count` - 1. A run that is longer than `slice` lets the event loop turn before each slice. */
export async function forEachInSlices(count: number, slice: number, step: (i: number) => void): Promise<void> {
  for (let i = 0; i < count; i++) {
    if (count > slice && i % slice === 0) await nextTurn();
    step(i);
  }
}
