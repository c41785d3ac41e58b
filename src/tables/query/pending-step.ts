import type { MaybeAsync } from '../../base/maybe-async.ts';

/**
 * Thrown by a step of a query that must wait for the database or for a large index. `retryWhilePending` catches it and
 * starts again, which lets all query code be synchronous.
 */
export class PendingStep {
  readonly ready: Promise<unknown>;

  constructor(ready: Promise<unknown>) {
    this.ready = ready;
  }
}

/** Runs `attempt`. Each time that it throws a `PendingStep`, waits for that and runs it again from the start. */
export function retryWhilePending<T>(attempt: () => T): MaybeAsync<T> {
  try {
    return attempt();
  } catch (caught) {
    if (!(caught instanceof PendingStep)) throw caught;
    return caught.ready.then(() => retryWhilePending(attempt));
  }
}
