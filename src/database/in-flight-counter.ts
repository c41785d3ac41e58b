/** The calls that began between one `ended` and the next. */
class CallGroup {
  count = 0;
  emptied: (() => void) | undefined = undefined;

  /** Called once for each of them. */
  readonly end = (): void => {
    if (--this.count === 0) this.emptied?.();
  };
}

/** Counts the calls that are under way. Warm reads pass here, so `begin` allocates nothing. */
export class InFlightCounter {
  #batch = new CallGroup();
  #earlier: Promise<unknown> = Promise.resolve();

  /** Those that `ended` has not been asked about. */
  get count(): number {
    return this.#batch.count;
  }

  begin(): { end(): void } {
    this.#batch.count++;
    return this.#batch;
  }

  /** Counts `call` until it settles. */
  track<T>(call: Promise<T>): Promise<T> {
    const { end } = this.begin();
    call.then(end, end);
    return call;
  }

  /** Resolves once the calls that are under way now have ended. Later ones do not count, as they may never stop coming. */
  drained(): Promise<unknown> {
    const batch = this.#batch;
    if (batch.count === 0) return this.#earlier;
    this.#batch = new CallGroup();
    const emptied = new Promise<void>((resolve) => {
      batch.emptied = resolve;
    });
    this.#earlier = this.#earlier.then(() => emptied);
    return this.#earlier;
  }
}
