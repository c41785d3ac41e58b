/** The tenant views of one snapshot, by the cache entry of each tenant. They are dropped with the snapshot. */
export class TenantViews<T extends { readonly size: number }> {
  /** The total size of the views. A row counts once for each view that lists it. */
  rows = 0;
  readonly #byEntry = new Map<object, T>();

  get(entry: object): T | undefined {
    return this.#byEntry.get(entry);
  }

  values(): Iterable<T> {
    return this.#byEntry.values();
  }

  add(entry: object, view: T): void {
    this.#byEntry.set(entry, view);
    this.rows += view.size;
  }

  delete(entry: object): void {
    this.rows -= this.#byEntry.get(entry)?.size ?? 0;
    this.#byEntry.delete(entry);
  }
}
