/** The parts of one snapshot that tenants see, by whoever keeps each. They go when the snapshot does. */
export class Portions<T extends { readonly size: number }> {
  /** A row counts once for each portion that lists it. */
  rows = 0;
  readonly #byKeeper = new Map<object, T>();

  get(keeper: object): T | undefined {
    return this.#byKeeper.get(keeper);
  }

  values(): Iterable<T> {
    return this.#byKeeper.values();
  }

  add(keeper: object, portion: T): void {
    this.#byKeeper.set(keeper, portion);
    this.rows += portion.size;
  }

  delete(keeper: object): void {
    this.rows -= this.#byKeeper.get(keeper)?.size ?? 0;
    this.#byKeeper.delete(keeper);
  }
}
