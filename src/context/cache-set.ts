import { LRUCache } from 'lru-cache';
import type { Keeper } from '../freshness/keeper.ts';
import type { VersionStore } from '../freshness/store.ts';
import type { Versions } from '../freshness/versions.ts';
import type { Settings } from '../options/options.ts';

export type OpenVersions = (store: VersionStore, configured: VersionStore) => Versions;

/** What a set needs of a keeper, whatever that keeps. */
export type Kept = Pick<Keeper<unknown>, 'dispose' | 'catalogChanged'>;

/** Where a keeper is among those of its table or function. */
export interface Place<K> {
  readonly key: string;
  /** It is for the default schema without filter parameters, and is never evicted. */
  readonly pinned: boolean;
  make(versions: Versions): K;
}

/** A cached table or a derived function. */
interface Owner {
  readonly settings: Settings;
}

interface Held {
  readonly pinned: Map<string, Kept>;
  readonly others: LRUCache<string, Kept>;
}

/** One set of caches: the process's own, or those of one `testing()` call. */
export class CacheSet {
  readonly #byStore = new Map<VersionStore, Versions>();
  readonly #byOwner = new Map<Owner, Held>();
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

  /** The keeper at `place`, made if there is none. */
  hold<K extends Kept>(owner: Owner, place: Place<K>): K {
    const { pinned, others } = this.#byOwner.get(owner) ?? this.#makeRoom(owner);
    let keeper = pinned.get(place.key) ?? others.get(place.key);
    if (!keeper) {
      keeper = place.make(this.versions(owner.settings.store));
      (place.pinned ? pinned : others).set(place.key, keeper);
    }
    return keeper as K;
  }

  keepersOf<K extends Kept>(owner: Owner): K[] {
    const held = this.#byOwner.get(owner);
    return (held ? [...held.pinned.values(), ...held.others.values()] : []) as K[];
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

  #makeRoom(owner: Owner): Held {
    const others = new LRUCache<string, Kept>({
      maxSize: owner.settings.maxSnapshots,
      sizeCalculation: () => 1,
      dispose: (keeper) => keeper.dispose(),
    });
    const held = { pinned: new Map(), others };
    this.#byOwner.set(owner, held);
    return held;
  }
}
