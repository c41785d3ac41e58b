import type { MaybeAsync } from '../../base/maybe-async.ts';

/** Thrown by a step that needs the database's word or a large index, so that every other step can be synchronous. */
export class PendingStep {
  readonly ready: Promise<unknown>;

  constructor(answered: Promise<unknown>) {
    this.ready = answered;
  }
}

/** Runs `attempt`, and again each time that something it lacked has come. */
export function retryWhilePending<T>(attempt: () => T): MaybeAsync<T> {
  try {
    return attempt();
  } catch (caught) {
    if (!(caught instanceof PendingStep)) throw caught;
    return caught.ready.then(() => retryWhilePending(attempt));
  }
}
