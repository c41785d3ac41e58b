import { clearTimeout, setImmediate, setTimeout } from 'node:timers';

export interface Clock {
  /** Monotonic milliseconds. */
  now(): number;
  /** Calls `fn` once after `ms` without keeping the process alive. Returns a function that cancels it. */
  after(ms: number, fn: () => void): () => void;
}

// Captured now, so that fake timers installed by a test cannot stall a load or a deadline.
const real = { setImmediate, setTimeout, clearTimeout };

export const systemClock: Clock = {
  // Looked up on each call, so that fake timers do move the ttl.
  now: () => performance.now(),
  after(ms, fn) {
    const timer = real.setTimeout(fn, ms).unref();
    return () => real.clearTimeout(timer);
  },
};

/** Settles as `work` does, or rejects after `ms`. */
export function withDeadline<T>(clock: Clock, ms: number | undefined, work: Promise<T>): Promise<T> {
  if (ms === undefined) return work;
  return new Promise((resolve, reject) => {
    const cancel = clock.after(ms, () => reject(new Error(`no answer within ${ms} ms`)));
    work.then(resolve, reject).finally(cancel);
  });
}

/** Calls `step` for 0 to `count` - 1, and lets the event loop turn between slices of a long run. */
export async function inSlices(count: number, slice: number, step: (i: number) => void): Promise<void> {
  for (let i = 0; i < count; i++) {
    if (i > 0 && i % slice === 0) await new Promise((resolve) => real.setImmediate(resolve));
    step(i);
  }
}
