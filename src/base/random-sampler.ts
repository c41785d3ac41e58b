/** Picks a share of events at random. It draws the gap to the next one, so the others cost a subtraction. */
export class RandomSampler {
  readonly share: number;
  #gap: number;

  /** `share` is above 0, and 1 at most. */
  constructor(share: number) {
    this.share = share;
    this.#gap = this.#draw();
  }

  /** Counts an event and returns true, unless it is the one to pick. That is left for `picks`. */
  trySkip(): boolean {
    if (this.#gap < 1) return false;
    this.#gap--;
    return true;
  }

  shouldSample(): boolean {
    if (this.trySkip()) return false;
    this.#gap = this.#draw();
    return true;
  }

  #draw(): number {
    return Math.log1p(-Math.random()) / Math.log1p(-this.share);
  }
}
