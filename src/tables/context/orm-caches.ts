import { getOrInsert } from '../../base/maps.ts';
import type { TableChanges } from '../../freshness/changes.ts';
import { memoryStore } from '../../freshness/stores/memory.ts';
import { postgresStore } from '../../freshness/stores/postgres.ts';
import type { VersionTracker } from '../../freshness/version-tracker.ts';
import type { OpenTracker } from './cache-set.ts';
import { CacheSet } from './cache-set.ts';
import type { CacheScope, TestingScope } from './process.ts';

/**
 * Holds the cache sets of one ORM, and invalidates them together: the main set, and one for each open `testing()` call.
 */
export class OrmCaches {
  closed = false;
  main: CacheSet;
  readonly #tests = new Set<CacheSet>();
  /** Only the tables that `invalidationsOf` has been asked about are counted. */
  readonly #invalidations = new Map<string, number>();
  readonly #open: OpenTracker;

  constructor(open: OpenTracker) {
    this.#open = open;
    this.main = new CacheSet(open);
  }

  get sets(): CacheSet[] {
    return [this.main, ...this.#tests];
  }

  /**
   * The set for code that runs in this scope. Undefined once the cache is closed, or the `testing()` call has ended.
   */
  setFor({ testing }: CacheScope): CacheSet | undefined {
    if (this.closed || testing?.ended) return undefined;
    return testing ? this.#testSet(testing) : this.main;
  }

  /** Drops the values of these tables, or of all tables, which this process has changed. */
  drop(tables?: readonly string[], changes?: TableChanges): void {
    for (const tracker of this.#invalidating(tables)) tracker.drop(tables, changes);
  }

  /** Expires the values of these tables, or of all tables. `staleIfError` can still serve them. */
  expire(tables?: readonly string[], changes?: TableChanges): void {
    for (const tracker of this.#invalidating(tables)) tracker.expire(tables, changes);
  }

  /** Makes the values of these tables due for a check, as this ORM may have written the tables. */
  makeDue(tables: readonly string[]): void {
    for (const tracker of this.#invalidating(tables)) tracker.makeDue(tables);
  }

  /** As `makeDue`, for tables that another ORM may have written. On a token store, the values are only expired. */
  suspect(tables: readonly string[]): void {
    for (const tracker of this.#invalidating(tables)) {
      if (tracker.fingerprints) tracker.makeDue(tables);
      else tracker.expire(tables);
    }
  }

  catalogChanged(): void {
    for (const set of this.sets) set.catalogChanged();
  }

  async close(): Promise<void> {
    const { sets } = this;
    this.closed = true;
    this.#tests.clear();
    this.main = new CacheSet(this.#open);
    await Promise.all(sets.map((set) => set.close()));
  }

  reopen(): void {
    this.closed = false;
  }

  /** A number that grows whenever this process invalidates one of these tables, in whichever sets hold them. */
  invalidationsOf(tables: readonly string[]): number {
    return tables.reduce((sum, table) => sum + getOrInsert(this.#invalidations, table, () => 0), 0);
  }

  /** Counts an invalidation of these tables, or of all, and gives the trackers that must apply it. */
  #invalidating(tables: readonly string[] | undefined): VersionTracker[] {
    for (const [table, count] of this.#invalidations)
      if (!tables || tables.includes(table)) this.#invalidations.set(table, count + 1);
    return this.sets.flatMap((set) => set.trackers);
  }

  #testSet(testing: TestingScope): CacheSet {
    const held = testing.state.get(this) as { set: CacheSet; close(): unknown } | undefined;
    if (held && this.#tests.has(held.set)) return held.set;
    // A test needs no Redis and no listener, so each store is replaced by one that has no connection of its own.
    const [polling, memory] = [postgresStore(), memoryStore()];
    const set = new CacheSet(this.#open, (store) => (store.name === polling.name ? polling : memory));
    const state = { set, close: () => this.#tests.delete(set) && set.close() };
    this.#tests.add(set);
    testing.state.set(this, state);
    return set;
  }
}
