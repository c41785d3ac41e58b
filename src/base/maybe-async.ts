// A read from memory waits for nothing, so it must not pay for a promise at each step.
import { bypassOrRethrow } from './bypass.ts';

export type MaybeAsync<T> = T | Promise<T>;

export function andThen<T, U>(value: MaybeAsync<T>, next: (value: T) => MaybeAsync<U>): MaybeAsync<U> {
  return value instanceof Promise ? value.then(next) : next(value);
}

/** The value, unless it would have to be waited for. */
export function valueIfReady<T>(value: MaybeAsync<T>): T | undefined {
  if (!(value instanceof Promise)) return value;
  value.catch(() => {});
  return undefined;
}

/** What `attempt` gives, unless it would have to wait or go to SQL. */
export function tryWithoutWaiting<T>(attempt: () => MaybeAsync<T>): T | undefined {
  try {
    return valueIfReady(attempt());
  } catch (caught) {
    bypassOrRethrow(caught);
    return undefined;
  }
}
