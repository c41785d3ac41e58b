import type { MaybeAsync } from '../../base/maybe-async.ts';

/** Thrown by a step that needs the database's word or a large index, so that every other step can be synchronous. */
export class Pending {
  readonly answered: Promise<unknown>;

  constructor(answered: Promise<unknown>) {
    this.answered = answered;
  }
}

/** Runs `attempt`, and again each time that something it lacked has come. */
export function settle<T>(attempt: () => T): MaybeAsync<T> {
  try {
    return attempt();
  } catch (caught) {
    if (!(caught instanceof Pending)) throw caught;
    return caught.answered.then(() => settle(attempt));
  }
}
