/** Picks a share of events at random. It draws how many events to skip, so a skipped one costs only a subtraction. */
export class RandomSampler {
  readonly share: number;
  #gap: number;

  /** `share` is above 0 and at most 1. */
  constructor(share: number) {
    this.share = share;
    this.#gap = this.#draw();
  }

  /** Skips this event and returns true, unless the event is due to be picked. Then it is left for `shouldSample`. */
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
