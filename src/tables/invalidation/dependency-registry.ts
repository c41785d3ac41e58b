import type { VersionStore } from '../../freshness/store.ts';
import type { SessionTracker } from '../../freshness/writes/session-tracker.ts';
import type { TableWatchlist } from '../../freshness/writes/table-watchlist.ts';
import type { CacheSettings } from '../options/options.ts';

/** With a shorter `ttl`, the catalog is still asked only this often. */
const MIN_CATALOG_MS = 1000;

/** A cached table or a derived value: something whose tables are watched, and their changes published. */
export interface TableDependent {
  readonly settings: CacheSettings;
  /** In lower case. */
  readonly sourceNames: readonly string[];
}

/** What depends on which tables, in one ORM. */
export class DependencyRegistry {
  /** How long the catalog is trusted: no longer than any value that may rest on it. */
  catalogLifetime = Infinity;
  readonly #all = new Set<TableDependent>();
  readonly #watchlist: TableWatchlist;
  readonly #sessions: SessionTracker;
  readonly #defaults: CacheSettings;

  constructor(watchlist: TableWatchlist, sessions: SessionTracker, defaults: CacheSettings) {
    this.#watchlist = watchlist;
    this.#sessions = sessions;
    this.#defaults = defaults;
  }

  /** The tables that they depend on. */
  get tables(): string[] {
    return [...new Set([...this.#all].flatMap(({ sourceNames }) => sourceNames))];
  }

  /** After this long, every value has been reloaded. */
  get longestLife(): number {
    return Math.max(...[...this.#all].map(({ settings }) => settings.expiresIn));
  }

  add(dependent: TableDependent): void {
    this.#all.add(dependent);
    this.#trustCatalogFor(dependent.settings);
    this.watch(dependent.sourceNames);
  }

  /** Its tables stay watched. */
  delete(dependent: TableDependent): void {
    this.#all.delete(dependent);
  }

  /** Follows the writes to these tables from now on. */
  watch(tables: readonly string[]): void {
    const unwatched = tables.filter((name) => !this.#watchlist.names.has(name));
    if (unwatched.length === 0) return;
    for (const name of unwatched) this.#watchlist.watch(name);
    this.#sessions.assumeWritten(unwatched);
    // They may all be another ORM's.
    if (this.catalogLifetime === Infinity) this.#trustCatalogFor(this.#defaults);
  }

  /** Of these tables, those that each store has a version for. */
  byStore(tables: readonly string[]): Map<VersionStore, Set<string>> {
    const byStore = new Map<VersionStore, Set<string>>();
    for (const { settings, sourceNames } of this.#all) {
      const own = sourceNames.filter((name) => tables.includes(name));
      if (own.length > 0) byStore.set(settings.store, new Set([...(byStore.get(settings.store) ?? []), ...own]));
    }
    return byStore;
  }

  #trustCatalogFor({ ttl, expiresIn }: CacheSettings): void {
    this.catalogLifetime = Math.max(Math.min(this.catalogLifetime, ttl, expiresIn), MIN_CATALOG_MS);
  }
}
