import type { VersionStore } from '../../freshness/store.ts';
import type { Versions } from '../../freshness/versions.ts';
import type { Kept } from './seating.ts';
import { type Owner, Shelf } from './shelf.ts';

export type OpenVersions = (store: VersionStore, configured: VersionStore) => Versions;

/** One set of caches: the process's own, or those of one `testing()` call. */
export class CacheSet {
  readonly #byStore = new Map<VersionStore, Versions>();
  readonly #byOwner = new Map<Owner, Shelf<Kept>>();
  readonly #open: OpenVersions;
  readonly #storeFor: (configured: VersionStore) => VersionStore;

  /** `storeFor` gives the store to use in place of the one that is configured. */
  constructor(open: OpenVersions, storeFor = (configured: VersionStore) => configured) {
    this.#open = open;
    this.#storeFor = storeFor;
  }

  /** Those of each store in use. */
  get allVersions(): Versions[] {
    return [...this.#byStore.values()];
  }

  versions(configured: VersionStore): Versions {
    const store = this.#storeFor(configured);
    if (!this.#byStore.has(store)) this.#byStore.set(store, this.#open(store, configured));
    return this.#byStore.get(store) as Versions;
  }

  shelf<K extends Kept>(owner: Owner): Shelf<K> {
    let shelf = this.#byOwner.get(owner);
    if (!shelf) {
      shelf = new Shelf(owner, this.versions(owner.settings.store));
      this.#byOwner.set(owner, shelf);
    }
    return shelf as Shelf<K>;
  }

  keepersOf<K extends Kept>(owner: Owner): K[] {
    return (this.#byOwner.get(owner)?.keepers ?? []) as K[];
  }

  catalogChanged(): void {
    for (const keeper of this.#keepers) keeper.catalogChanged();
  }

  async close(): Promise<void> {
    for (const keeper of this.#keepers) keeper.dispose();
    await Promise.all(this.allVersions.map((versions) => versions.close()));
  }

  get #keepers(): Kept[] {
    return [...this.#byOwner.keys()].flatMap((owner) => this.keepersOf(owner));
  }
}
