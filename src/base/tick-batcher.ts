const { nextTick } = process;

/** Gathers the requests of one tick into a single call, however deep in a chain of promises each caller is. */
export class TickBatcher<Q, A> {
  #batch: { questions: Q[]; answers: Promise<readonly A[]> } | undefined = undefined;
  readonly #run: (questions: readonly Q[]) => Promise<readonly A[]>;

  constructor(run: (questions: readonly Q[]) => Promise<readonly A[]>) {
    this.#run = run;
  }

  /** Resolves to this request's result. `run` must return its results in the order of the requests. */
  add(question: Q): Promise<A> {
    if (!this.#batch) {
      const questions: Q[] = [];
      // A `nextTick` that is queued from a promise job runs after all the other promise jobs.
      const endOfTick = new Promise((resolve) => Promise.resolve().then(() => nextTick(resolve)));
      const answers = endOfTick.then(() => {
        this.#batch = undefined;
        return this.#run(questions);
      });
      this.#batch = { questions, answers };
    }
    const at = this.#batch.questions.push(question) - 1;
    return this.#batch.answers.then((answers) => answers[at]);
  }
}
