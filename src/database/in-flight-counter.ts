/** The calls that began between one call of `drained` and the next. */
class CallGroup {
  count = 0;
  emptied: (() => void) | undefined = undefined;

  /** Each call in the group calls this once, when it ends. */
  readonly end = (): void => {
    if (--this.count === 0) this.emptied?.();
  };
}

/**
 * Counts the calls that are under way, so that closing can wait for them. Warm reads use it: `begin` must not allocate.
 */
export class InFlightCounter {
  #group = new CallGroup();
  #earlier: Promise<unknown> = Promise.resolve();

  /** The calls under way that began after the last call of `drained`. */
  get count(): number {
    return this.#group.count;
  }

  begin(): { end(): void } {
    this.#group.count++;
    return this.#group;
  }

  /** Counts `call` until it settles. */
  track<T>(call: Promise<T>): Promise<T> {
    const { end } = this.begin();
    call.then(end, end);
    return call;
  }

  /**
   * Resolves when the calls that are under way now have ended. Later calls are ignored, as they may never stop coming.
   */
  drained(): Promise<unknown> {
    const group = this.#group;
    if (group.count === 0) return this.#earlier;
    this.#group = new CallGroup();
    const emptied = new Promise<void>((resolve) => {
      group.emptied = resolve;
    });
    this.#earlier = this.#earlier.then(() => emptied);
    return this.#earlier;
  }
}
