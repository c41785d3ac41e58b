// Helpers for results that are usually ready at once. A read from memory waits for nothing, so it should not pay for a
// promise at each step.
import { bypassOrRethrow } from './bypass.ts';

export type MaybeAsync<T> = T | Promise<T>;

export function andThen<T, U>(value: MaybeAsync<T>, next: (value: T) => MaybeAsync<U>): MaybeAsync<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}

/** Returns the value if it is not a promise. A promise is left to settle unobserved, and undefined is returned. */
export function valueIfReady<T>(value: MaybeAsync<T>): T | undefined {
  if (!(value instanceof Promise)) return value;
  value.catch(() => {});
  return undefined;
}

/** Returns the result of `attempt`, or undefined if `attempt` returns a promise or throws a `Bypass`. */
export function tryWithoutWaiting<T>(attempt: () => MaybeAsync<T>): T | undefined {
  try {
    return valueIfReady(attempt());
  } catch (caught) {
    bypassOrRethrow(caught);
    return undefined;
  }
}
