import { performance as realPerformance } from 'node:perf_hooks';
import { clearTimeout, setImmediate, setTimeout } from 'node:timers';

export interface Clock {
  /** Monotonic milliseconds. */
  now(): number;
  /** Calls `fn` once after `ms` without keeping the process alive. Returns a function that cancels it. */
  after(ms: number, fn: () => void): () => void;
}

// Captured now, so that fake timers installed by a test cannot stall a load or a deadline.
const real = { setImmediate, setTimeout, clearTimeout };

/** Fake timers take longer than this to install. */
const UNFAKED_MS = 0.02;
const unfaked = { at: -Infinity };

/** Fake timers replace the global `performance`, and must move the ttl. Its getter adds a third to a reading's cost. */
function now(): number {
  const real = realPerformance.now();
  if (Math.abs(real - unfaked.at) < UNFAKED_MS) return real;
  if (performance !== realPerformance) return performance.now();
  unfaked.at = real;
  return real;
}

export const systemClock: Clock = {
  now,
  after(ms, fn) {
    let cancelled = false;
    // After the event loop was blocked, timers fire before the replies that came in time are read.
    const timer = real.setTimeout(() => real.setImmediate(() => cancelled || fn()), ms).unref();
    return () => {
      cancelled = true;
      real.clearTimeout(timer);
    };
  },
};

/** Resolves once what is under way has reached its sockets. */
export const nextTurn = () => new Promise<void>((resolve) => real.setImmediate(resolve));

/** Settles as `work` does, or rejects after `ms`. */
export function withDeadline<T>(
  clock: Clock,
  ms: number | undefined,
  work: Promise<T>,
  overdue?: () => void,
): Promise<T> {
  if (ms === undefined) return work;
  return new Promise((resolve, reject) => {
    const cancel = clock.after(ms, () => {
      overdue?.();
      reject(new Error(`no answer within ${ms} ms`));
    });
    work.then(resolve, reject).finally(cancel);
  });
}

/** Calls `step` for 0 to `count` - 1, and lets the event loop turn between slices of a long run. */
export async function forEachInSlices(count: number, slice: number, step: (i: number) => void): Promise<void> {
  for (let i = 0; i < count; i++) {
    if (count > slice && i % slice === 0) await new Promise((resolve) => real.setImmediate(resolve));
    step(i);
  }
}
