import { LRUCache } from 'lru-cache';
import { FinderCacheError, messageOf } from '../errors.ts';
import type { PostgresHost } from '../stores/postgres.ts';
import type { VersionStore } from '../table/store.ts';
import { Versions } from '../table/versions.ts';
import type { Binding } from './binding.ts';
import type { CachedTable } from './cached-table.ts';
import type { Selection } from './fetcher.ts';
import { View } from './view.ts';

interface TableViews {
  /** The default schema without filter parameters. These are never evicted. */
  readonly pinned: Map<string, View>;
  readonly others: LRUCache<string, View>;
}

/** One set of caches: the process's own, or those of one `testing()` call. */
export class Realm {
  readonly #binding: Binding;
  readonly #storeFor: (store: VersionStore) => VersionStore;
  readonly #versions = new Map<VersionStore, Versions>();
  readonly #views = new Map<CachedTable, TableViews>();

  constructor(binding: Binding, storeFor: (store: VersionStore) => VersionStore = (store) => store) {
    this.#binding = binding;
    this.#storeFor = storeFor;
  }

  versions(configured: VersionStore): Versions {
    const store = this.#storeFor(configured);
    const binding = this.#binding;
    let versions = this.#versions.get(store);
    if (!versions) {
      versions = new Versions({
        clock: binding.clock,
        query: (sql, params) => binding.shared(() => binding.query(sql, params)),
        open: (events) => {
          const host: PostgresHost = {
            ...events,
            database: binding.database,
            createClient: binding.client.createPgClient,
          };
          return binding.detached(() => store.open(host));
        },
        failed: (cause) => {
          const message = `The ${store.name} store failed: ${messageOf(cause)}. Tables are reloaded once per ttl until it answers again; check the store.`;
          binding.storeFailed(configured, new FinderCacheError('STORE_FAILED', message, { cause }));
        },
        pushed: (tables) => binding.telemetry.emit('invalidate', { tables: tables && [...tables], cause: 'push' }),
      });
      this.#versions.set(store, versions);
    }
    return versions;
  }

  view(table: CachedTable, selection: Selection, pin: boolean): View {
    let views = this.#views.get(table);
    if (!views) {
      const others = new LRUCache<string, View>({
        maxSize: table.settings.maxSnapshots,
        sizeCalculation: () => 1,
        dispose: (view) => view.dispose(),
      });
      views = { pinned: new Map(), others };
      this.#views.set(table, views);
    }
    const key = `${+selection.scoped}${selection.schema ?? ''}\0${selection.filters.key}`;
    let view = views.pinned.get(key) ?? views.others.get(key);
    if (!view) {
      view = new View(table, selection, this.versions(table.settings.store));
      (pin ? views.pinned : views.others).set(key, view);
    }
    return view;
  }

  viewsOf(table: CachedTable): View[] {
    const views = this.#views.get(table);
    return views ? [...views.pinned.values(), ...views.others.values()] : [];
  }

  /** See `Versions.drop` and `Versions.expire`. */
  invalidate(tables: Iterable<string> | undefined, certain: boolean): void {
    for (const versions of this.#versions.values()) {
      if (certain) versions.drop(tables);
      else versions.expire(tables);
    }
  }

  async close(): Promise<void> {
    for (const table of this.#views.keys()) for (const view of this.viewsOf(table)) view.dispose();
    await Promise.all([...this.#versions.values()].map((versions) => versions.close()));
  }
}
