/** The tenant views of one snapshot, by the cache entry of each tenant. They are dropped with the snapshot. */
export class TenantViews<T extends { readonly size: number }> {
  /** The total size of the views. A row counts once for each view that lists it. */
  rows = 0;
  readonly #byEntry = new Map<object, T>();

  get(keeper: object): T | undefined {
    return this.#byEntry.get(keeper);
  }

  values(): Iterable<T> {
    return this.#byEntry.values();
  }

  add(keeper: object, portion: T): void {
    this.#byEntry.set(keeper, portion);
    this.rows += portion.size;
  }

  delete(keeper: object): void {
    this.rows -= this.#byEntry.get(keeper)?.size ?? 0;
    this.#byEntry.delete(keeper);
  }
}
