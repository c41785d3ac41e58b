import type { MikroORM } from '@mikro-orm/core';
import { type Clock, systemClock } from './base/clock.ts';
import { FinderCacheError, showValue } from './base/errors.ts';
import { type DerivedStats, type FinderCacheEvents, type TableStats, Telemetry } from './base/telemetry.ts';
import { confirmWarmed, warmForEntityManager } from './extension/entity-manager/warm.ts';
import { attachCache, detachCache } from './extension/lifecycle/attach.ts';
import { CachedOrm } from './extension/lifecycle/cached-orm.ts';
import { type Health, healthOf } from './extension/lifecycle/health.ts';
import { type CachingOrm, notRegisteredError } from './extension/lifecycle/orm-registry.ts';
import { FinderSet } from './finder/finder-set.ts';
import { warmForFinders } from './finder/lookup.ts';
import type { Finder, KeyFor, NamedIn, NamedKey, PathsIn, PrimaryKeyFor } from './finder/types.ts';
import type { EntityHandle, EntityOf, KeyProperty } from './mikro-orm/entity-types.ts';
import { findMetadata, requireMetadata, tableNamesOf } from './mikro-orm/metadata.ts';
import { requireSameCore, warnIfUntested } from './mikro-orm/supported-versions.ts';
import type { CachedTable } from './tables/cached-table.ts';
import { thisProcess } from './tables/context/process.ts';
import { checkDeclaredEntity, isEntityOrName } from './tables/declarations.ts';
import { checkCacheOptions, type DeclaredEntity, type FinderCacheOptions } from './tables/options/options.ts';
import type { WellNamed } from './tables/options/well-named.ts';

/**
 * The MikroORM extension that keeps cached tables in memory. Give each ORM its own instance, in `extensions`. Declare
 * the entities to cache with `finderCache()` or `cached()`, or list them in the `entities` option.
 *
 * @example
 * ```ts
 * import { MikroORM } from '@mikro-orm/postgresql';
 * import { FinderCache } from 'mikro-orm-finder-cache';
 *
 * const cache = new FinderCache({ entities: [Movie] });
 * const orm = await MikroORM.init({ dbName: 'app', entities: [Movie], extensions: [cache] });
 *
 * await orm.em.fork().findOne(Movie, 1); // loads the table
 * await orm.em.fork().findOne(Movie, 2); // answered from memory
 * ```
 */
export class FinderCache<const Declared extends DeclaredEntity = never> {
  #cachedOrm: CachedOrm | undefined;
  #enabled: boolean;
  readonly #options: Omit<FinderCacheOptions, 'clock'>;
  readonly #clock: Clock;
  readonly #telemetry: Telemetry;
  readonly #finders = new WeakMap<object, FinderSet>();
  readonly #findersByName = new Map<string, FinderSet>();

  /**
   * Checks the options, and throws if one is invalid. Nothing is loaded or connected yet.
   *
   * @example
   * ```ts
   * import { FinderCache } from 'mikro-orm-finder-cache';
   *
   * const cache = new FinderCache({ ttl: 10_000, entities: [Movie, [User, { mode: 'rows' }]] });
   * ```
   */
  constructor(options: Omit<FinderCacheOptions, 'entities'> & { entities?: WellNamed<Declared> } = {}) {
    const { clock, ...common } = checkCacheOptions(options as FinderCacheOptions);
    this.#options = { ...common, entities: common.entities?.map(checkDeclaredEntity) };
    this.#enabled = common.enabled ?? true;
    this.#clock = clock ? { ...systemClock, now: clock } : systemClock;
    this.#telemetry = new Telemetry(this.#clock.now);
  }

  /**
   * Set this to false to send every read in this process to SQL. Writes still invalidate the cached tables.
   *
   * @example
   * ```ts
   * cache.enabled = false;
   * ```
   */
  get enabled(): boolean {
    return this.#enabled;
  }

  set enabled(enabled: boolean) {
    checkCacheOptions({ enabled: enabled ?? null });
    this.#enabled = enabled;
    this.#cachedOrm?.callers.enable(enabled);
  }

  /**
   * Attaches the cache to an ORM. MikroORM calls this for its `extensions`, so call it yourself only for an ORM that
   * has started without the cache. A cache serves one ORM at a time, and can move on once that one is closed.
   *
   * @example
   * ```ts
   * import { FinderCache } from 'mikro-orm-finder-cache';
   *
   * const cache = new FinderCache({ entities: [Movie] });
   * cache.register(orm);
   * ```
   */
  register(orm: MikroORM): void {
    const current = this.#cachedOrm;
    if (typeof orm?.config?.get !== 'function' || typeof orm.discoverEntity !== 'function') {
      throw new FinderCacheError(
        'INVALID_ARGUMENT',
        `register() got ${showValue(orm)}. Pass the ORM, once MikroORM.init() has resolved.`,
        { value: orm },
      );
    }
    if (current?.orm === orm) return;
    requireSameCore(orm);
    if (thisProcess.served.has(orm.config)) {
      const message =
        'This ORM already has a FinderCache. Use that one; across hot reloads, keep it on globalThis beside the ORM.';
      throw new FinderCacheError('INVALID_ARGUMENT', message);
    }
    if (current?.started && !current.closed) {
      const message = 'This FinderCache already serves an open ORM. Give each ORM a new FinderCache().';
      throw new FinderCacheError('INVALID_ARGUMENT', message);
    }
    const cachedOrm = new CachedOrm(orm, {
      options: this.#options,
      clock: this.#clock,
      telemetry: this.#telemetry,
      finder: (entity, by) => this.#finderSet(entity).get(by),
    });
    cachedOrm.callers.enable(this.#enabled);
    this.#telemetry.log = (message) => orm.config.getLogger().warn('info', message, { enabled: true });
    warnIfUntested(this.#telemetry.log);
    // MikroORM 6 has connected before it calls its extensions, but has run no statement of the application yet.
    attachCache(cachedOrm, { running: !!orm.em && !orm.config.get('extensions').includes(this) });
    thisProcess.served.add(orm.config);
    this.#cachedOrm = cachedOrm;
    thisProcess.generation++;
  }

  /**
   * Loads every cached table now, for the caller's schema and filters. Without this, each table loads on first use.
   * Rejects if a table fails to load or has more than `maxRows` rows.
   *
   * @example
   * ```ts
   * await cache.warm();
   * ```
   */
  async warm(): Promise<void> {
    const { tables } = this.#started();
    const warmBoth = async (table: CachedTable) => {
      // A pivot table has no finders to warm, and it is not an error if one is too large to cache.
      if (tables.pivot(table.meta.class) !== table) await warmForFinders(table, undefined);
      const entry = await warmForEntityManager(table);
      return table.joinable ? entry : undefined;
    };
    const loads = await Promise.allSettled(tables.all.map(warmBoth));
    await confirmWarmed(loads.map((load) => (load.status === 'fulfilled' ? load.value : undefined)));
    for (const load of loads) if (load.status === 'rejected') throw load.reason;
  }

  /**
   * Expires one entity's table, or all tables, here and through the store in other processes. Call it after a write
   * that the cache cannot see, such as one by another client. A name may be the entity's or the table's, in upper or
   * lower case.
   *
   * `postgresStore()` without `listen` cannot tell other processes. They notice changed rows within `ttl`.
   *
   * @example
   * ```ts
   * await cache.invalidate(Category);
   * await cache.invalidate(); // every table
   * ```
   */
  async invalidate(entity?: EntityHandle | string): Promise<void> {
    const { orm, watchlist, invalidator, tables } = this.#started();
    if (entity === undefined) return invalidator.invalidate([...watchlist.names]);
    // The entity need not be cached itself: it may be one that a cached entity depends on.
    const meta = requireMetadata(orm, entity, 'invalidate()', undefined, (one) => !!tables.get(one.class));
    const names = tables.get(meta.class)?.ownTableNames ?? tableNamesOf(meta);
    if (!names.some((name) => watchlist.names.has(name))) throw notRegisteredError(entity, 'This ORM does not cache');
    return invalidator.invalidate(names);
  }

  /**
   * Drops every cached table from this process's memory, without telling the store or other processes. Useful in tests,
   * after another client has loaded fixtures.
   *
   * @example
   * ```ts
   * cache.reset();
   * ```
   */
  reset(): void {
    this.#cachedOrm?.invalidator.forget();
    for (const table of this.#cachedOrm?.tables.all ?? []) table.resetThrottles();
  }

  /**
   * Returns a finder for the entity with this name. Pass the row type as a type argument.
   *
   * @example
   * ```ts
   * const currency = await cache.finder<{ code: string }>('Currency', 'code').find('NOK');
   * ```
   */
  finder<T extends object = Record<string, unknown>>(
    entity: string,
    by?: string | readonly string[],
  ): Finder<T, unknown>;
  /**
   * Returns the finder by primary key, in this cache's ORM. Unlike `Entity.finderCache()`, this also works for an
   * entity that is only listed in the `entities` option.
   *
   * @example
   * ```ts
   * await cache.finder(Movie).find(1);
   * ```
   */
  finder<E extends EntityHandle>(entity: E): Finder<EntityOf<E>, PrimaryKeyFor<EntityOf<E>>, PathsIn<Declared, E>>;
  /**
   * Returns a named finder, as defined in the table's `finders` option, in this cache's ORM.
   *
   * @example
   * ```ts
   * import { FinderCache } from 'mikro-orm-finder-cache';
   *
   * const cache = new FinderCache({
   *   entities: [[Post, { finders: { live: { by: 'id', where: { published: true } } } }]],
   * });
   * await cache.finder(Post, 'live').find(1);
   * ```
   */
  finder<E extends EntityHandle, N extends keyof NamedIn<Declared, E>>(
    entity: E,
    name: N,
  ): Finder<EntityOf<E>, NamedKey<EntityOf<E>, NamedIn<Declared, E>[N]>, PathsIn<Declared, E>>;
  /**
   * Returns the finder by one property, or by several together, in this cache's ORM.
   *
   * @example
   * ```ts
   * await cache.finder(Category, 'slug').find('funny');
   * await cache.finder(Category, ['kind', 'slug']).find(['light', 'funny']);
   * ```
   */
  finder<E extends EntityHandle, const By extends KeyProperty<EntityOf<E>> | readonly KeyProperty<EntityOf<E>>[]>(
    entity: E,
    by: By,
  ): Finder<EntityOf<E>, KeyFor<EntityOf<E>, By>, PathsIn<Declared, E>>;
  finder(entity: unknown, by?: unknown): unknown {
    return this.#finderSet(entity).get(by);
  }

  /**
   * Returns the statistics of each `memo`, `memoList` and cached aggregate, by its name.
   *
   * @example
   * ```ts
   * for (const [name, { hits, misses }] of Object.entries(cache.stats('derived'))) console.log(name, hits, misses);
   * ```
   */
  stats(of: 'derived'): Record<string, DerivedStats>;
  /**
   * Returns the statistics of each cached table, by entity name. The counts run from start-up.
   *
   * @example
   * ```ts
   * const { hits, misses, bypasses } = cache.stats().Category;
   * ```
   */
  stats(): Record<string, TableStats>;
  stats(of?: unknown): Record<string, DerivedStats | TableStats> {
    const derived = [...(this.#cachedOrm?.derived ?? [])];
    if (of === 'derived') return Object.fromEntries(derived.map(([name, one]) => [name, one.stats()]));
    return Object.fromEntries((this.#cachedOrm?.tables.all ?? []).map((table) => [table.name, table.stats()]));
  }

  /**
   * Reports which tables and stores are failing, for a readiness probe. It never waits. Each call retries the failing
   * tables in the background, so a process recovers even while it gets no traffic.
   *
   * @example
   * ```ts
   * const status = cache.health().ok ? 200 : 503;
   * ```
   */
  health(): Health {
    return healthOf(this.#cachedOrm, this);
  }

  /**
   * Adds a listener for one of the cache's events. Returns a function that removes the listener.
   *
   * @example
   * ```ts
   * const off = cache.on('bypass', ({ entity, detail }) => console.log(`${entity} went to SQL: ${detail}`));
   * off();
   * ```
   */
  on<N extends keyof FinderCacheEvents>(event: N, listener: (event: FinderCacheEvents[N]) => unknown): () => void {
    return this.#telemetry.on(event, listener);
  }

  /**
   * Frees the cached tables and closes the connections that the stores opened. Later reads go to SQL. `orm.close()`
   * calls this, so you need it only to stop caching while the ORM stays open.
   *
   * @example
   * ```ts
   * await cache.close();
   * ```
   */
  async close(): Promise<void> {
    if (this.#cachedOrm) await detachCache(this.#cachedOrm);
  }

  /** @internal For the command line. */
  get cachedOrm(): CachedOrm {
    return this.#started();
  }

  #finderSet(entity: unknown): FinderSet {
    const sets = (typeof entity === 'string' ? this.#findersByName : this.#finders) as Map<unknown, FinderSet>;
    let set = sets.get(entity);
    if (set) return set;
    if (!isEntityOrName(entity)) {
      throw new FinderCacheError(
        'INVALID_ARGUMENT',
        `finder() got ${showValue(entity)}. Pass an entity class, schema or name.`,
        { value: entity },
      );
    }
    const isUnknown = this.#cachedOrm?.started && this.#ormsOf(entity).length === 0;
    if (isUnknown) throw notRegisteredError(entity, 'This ORM does not cache');
    set = new FinderSet(entity, () => this.#ormsOf(entity));
    sets.set(entity, set);
    return set;
  }

  #ormsOf(entity: unknown): CachingOrm[] {
    const cachedOrm = this.#cachedOrm;
    const table = cachedOrm?.started && cachedOrm.tables.get(findMetadata(cachedOrm.orm, entity)?.class);
    return table ? [{ peer: cachedOrm.peer, table }] : [];
  }

  #started(): CachedOrm {
    if (this.#cachedOrm?.started) return this.#cachedOrm;
    const message = "This FinderCache has no ORM yet. Pass it in 'extensions' and wait for MikroORM.init().";
    throw new FinderCacheError('NOT_REGISTERED', message);
  }
}
