import { LRUCache } from 'lru-cache';
import { Bypass } from '../base/bypass.ts';
import { detached } from '../base/detached.ts';
import { FinderCacheError, messageOf } from '../base/errors.ts';
import { Borrower } from '../database/borrower.ts';
import type { Changes } from '../freshness/changes.ts';
import type { VersionStore } from '../freshness/store.ts';
import { Versions } from '../freshness/versions.ts';
import type { Binding } from '../lifecycle/binding.ts';
import { Fingerprints } from '../stores/fingerprint.ts';
import type { PostgresHost } from '../stores/postgres.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { Selection } from '../tables/fetcher.ts';
import { View } from '../tables/snapshot-loader.ts';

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
  readonly #binding: Binding;
  readonly #storeFor: (store: VersionStore) => VersionStore;
  readonly #versions = new Map<VersionStore, Versions>();
  readonly #views = new Map<Owner, Views>();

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
        query: (sql, params, signal) => this.#check(versions as Versions, sql, params, signal),
        open: (events) => {
          const host: PostgresHost = {
            ...events,
            database: binding.database.client.databaseName(),
            createClient: binding.database.client.createPgClient,
          };
          return detached(() => store.open(host));
        },
        failed: (cause) => {
          // The store was not at fault: its statement was never sent.
          if (cause instanceof Bypass) return;
          const message = `The ${store.name} store failed: ${messageOf(cause)}. Tables are reloaded once per ttl until it answers again; check the store.`;
          const worded = cause instanceof FinderCacheError && cause.code === 'STORE_FAILED';
          binding.storeFailed(configured, worded ? cause : new FinderCacheError('STORE_FAILED', message, { cause }));
        },
        pushed: (tables) => binding.telemetry.emit('invalidate', { tables: tables && [...tables], cause: 'push' }),
      });
      this.#versions.set(store, versions);
    }
    return versions;
  }

  /** Sends a store's statement. That of the PostgreSQL store also asks after the catalog, when that is due. */
  #check(versions: Versions, sql: string, params: readonly unknown[] | undefined, signal: AbortSignal) {
    const binding = this.#binding;
    const send = async ({ query }: Borrower) => {
      const rider = Fingerprints.of(versions.session) && binding.database.catalog.rider();
      if (!rider) return query(sql, params);
      const rows = await query(`select q.*, ${rider.sql} as catalog from (${sql}) q`, params);
      rider.saw(rows[0].catalog);
      return rows;
    };
    return binding.database.shared(() => send(new Borrower(binding.database, signal)));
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

  /** See `Versions.drop` and `Versions.expire`. */
  invalidate(tables: Iterable<string> | undefined, certain: boolean, changes?: Changes): void {
    for (const versions of this.#versions.values()) {
      if (certain) versions.drop(tables, changes);
      else versions.expire(tables);
    }
  }

  makeDue(tables: Iterable<string>): void {
    for (const versions of this.#versions.values()) versions.makeDue(tables);
  }

  /** Another ORM may have changed these tables. Only a fingerprint can say that it has not. */
  suspect(tables: readonly string[]): void {
    for (const versions of this.#versions.values()) versions[versions.fingerprints ? 'makeDue' : 'expire'](tables);
  }

  catalogChanged(): void {
    for (const owner of this.#views.keys()) for (const view of this.viewsOf(owner)) view.catalogChanged();
  }

  async close(): Promise<void> {
    for (const owner of this.#views.keys()) for (const view of this.viewsOf(owner)) view.dispose();
    await Promise.all([...this.#versions.values()].map((versions) => versions.close()));
  }
}
