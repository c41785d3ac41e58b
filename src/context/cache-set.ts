import { LRUCache } from 'lru-cache';
import type { VersionStore } from '../freshness/store.ts';
import type { Versions } from '../freshness/versions.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { Selection } from '../tables/fetcher.ts';
import { View } from '../tables/snapshot-loader.ts';

export type OpenVersions = (store: VersionStore, configured: VersionStore) => Versions;

interface Disposable {
  dispose(): void;
  /** A view, a function or a trigger may have been redefined. */
  catalogChanged(): void;
}

/** A cached table or a derived value. */
interface Owner {
  readonly settings: { readonly maxSnapshots: number };
}

interface Views {
  /** The default schema without filter parameters. These are never evicted. */
  readonly pinned: Map<string, Disposable>;
  readonly others: LRUCache<string, Disposable>;
}

/** One set of caches: the process's own, or those of one `testing()` call. */
export class CacheSet {
  /** Gives the same object for the same store. */
  readonly versions: (store: VersionStore) => Versions;
  readonly #byStore = new Map<VersionStore, Versions>();
  readonly #views = new Map<Owner, Views>();

  /** `storeFor` gives the store to use in place of the one that is configured. */
  constructor(open: OpenVersions, storeFor = (configured: VersionStore) => configured) {
    this.versions = (configured) => {
      const store = storeFor(configured);
      if (!this.#byStore.has(store)) this.#byStore.set(store, open(store, configured));
      return this.#byStore.get(store) as Versions;
    };
  }

  /** Those of each store in use. */
  get allVersions(): Versions[] {
    return [...this.#byStore.values()];
  }

  view(table: CachedTable, selection: Selection, pin: boolean): View {
    const key = `${+selection.scoped}${selection.schema ?? ''}\0${selection.filters.key}`;
    return this.hold(table, key, pin, () => new View(table, selection, this.versions(table.settings.store)));
  }

  /** What `owner` keeps for one context. */
  hold<V extends Disposable>(owner: Owner, key: string, pin: boolean, make: () => V): V {
    let views = this.#views.get(owner);
    if (!views) {
      const others = new LRUCache<string, Disposable>({
        maxSize: owner.settings.maxSnapshots,
        sizeCalculation: () => 1,
        dispose: (view) => view.dispose(),
      });
      views = { pinned: new Map(), others };
      this.#views.set(owner, views);
    }
    let view = views.pinned.get(key) ?? views.others.get(key);
    if (!view) {
      view = make();
      (pin ? views.pinned : views.others).set(key, view);
    }
    return view as V;
  }

  viewsOf<V extends Disposable = View>(owner: Owner): V[] {
    const views = this.#views.get(owner);
    return (views ? [...views.pinned.values(), ...views.others.values()] : []) as V[];
  }

  catalogChanged(): void {
    for (const owner of this.#views.keys()) for (const view of this.viewsOf(owner)) view.catalogChanged();
  }

  async close(): Promise<void> {
    for (const owner of this.#views.keys()) for (const view of this.viewsOf(owner)) view.dispose();
    await Promise.all(this.allVersions.map((versions) => versions.close()));
  }
}
