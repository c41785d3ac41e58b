const { nextTick } = process;

/** Gathers the requests of one tick into a single call, however deep in a chain of promises each caller is. */
export class TickBatcher<Q, A> {
  #batch: { requests: Q[]; results: Promise<readonly A[]> } | undefined = undefined;
  readonly #run: (requests: readonly Q[]) => Promise<readonly A[]>;

  constructor(run: (requests: readonly Q[]) => Promise<readonly A[]>) {
    this.#run = run;
  }

  /** Resolves to this request's result. `run` must return its results in the order of the requests. */
  add(request: Q): Promise<A> {
    if (!this.#batch) {
      const requests: Q[] = [];
      // A `nextTick` that is queued from a promise job runs after all the other promise jobs.
      const endOfTick = new Promise((resolve) => Promise.resolve().then(() => nextTick(resolve)));
      const results = endOfTick.then(() => {
        this.#batch = undefined;
        return this.#run(requests);
      });
      this.#batch = { requests, results };
    }
    const at = this.#batch.requests.push(request) - 1;
    return this.#batch.results.then((results) => results[at]);
  }
}
