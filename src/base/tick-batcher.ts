const { nextTick } = process;

/** Gathers what is asked for in one tick, by callers at any depth of promises, into one call. */
export class TickBatcher<Q, A> {
  #batch: { questions: Q[]; answers: Promise<readonly A[]> } | undefined = undefined;
  readonly #run: (questions: readonly Q[]) => Promise<readonly A[]>;

  constructor(run: (questions: readonly Q[]) => Promise<readonly A[]>) {
    this.#run = run;
  }

  add(question: Q): Promise<A> {
    if (!this.#batch) {
      const questions: Q[] = [];
      // A tick that is queued from a promise job runs after all the others.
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
