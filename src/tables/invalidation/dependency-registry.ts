import type { VersionStore } from '../../freshness/store.ts';
import type { SessionTracker } from '../../freshness/writes/session-tracker.ts';
import type { TableWatchlist } from '../../freshness/writes/table-watchlist.ts';
import type { CacheSettings } from '../options/options.ts';

/** The catalog is trusted for at least this long, however short a `ttl` is. */
const MIN_CATALOG_MS = 1000;

/** A cached table or a derived function, which writes to its tables must invalidate. */
export interface TableDependent {
  readonly settings: CacheSettings;
  /** The names of the tables that it depends on, in lower case. */
  readonly sourceNames: readonly string[];
  /** The columns by which it tells the rows of `table` apart, if it can drop single rows of that table. */
  keyColumnsOf?(table: string): ReadonlySet<string> | undefined;
}

/**
 * Knows which tables one ORM's cached values depend on, so that writes to them are watched and published to the right
 * stores.
 */
export class DependencyRegistry {
  /** How long the cached catalog is trusted: the shortest `ttl` or `expiresIn` of the values that may rely on it. */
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

  /** The tables that any value depends on. */
  get tables(): string[] {
    return [...new Set([...this.#all].flatMap(({ sourceNames }) => sourceNames))];
  }

  /** The milliseconds after which every value has been reloaded, whatever its version. */
  get longestLife(): number {
    return Math.max(...[...this.#all].map(({ settings }) => settings.expiresIn));
  }

  add(dependent: TableDependent): void {
    this.#all.add(dependent);
    this.#trustCatalogFor(dependent.settings);
    this.watch(dependent.sourceNames);
  }

  /** Removes a dependent. Its tables stay watched. */
  delete(dependent: TableDependent): void {
    this.#all.delete(dependent);
  }

  /** Tracks the writes to these tables from now on. */
  watch(tables: readonly string[]): void {
    const unwatched = tables.filter((name) => !this.#watchlist.names.has(name));
    if (unwatched.length === 0) return;
    for (const name of unwatched) this.#watchlist.watch(name);
    this.#sessions.assumeWritten(unwatched);
    // This ORM may cache nothing itself, and watch only its peers' tables. The catalog still needs a lifetime.
    if (this.catalogLifetime === Infinity) this.#trustCatalogFor(this.#defaults);
  }

  /** The columns whose values are wanted of a write to `table`. Empty unless it is cached in rows mode. */
  keyColumnsOf(table: string): Set<string> {
    return new Set([...this.#all].flatMap((dependent) => [...(dependent.keyColumnsOf?.(table) ?? [])]));
  }

  /** Groups these tables by the stores that version them. */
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
