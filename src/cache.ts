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

/** The MikroORM extension: `MikroORM.init({ extensions: [new FinderCache()] })`. */
export class FinderCache<const Declared extends DeclaredEntity = never> {
  #cachedOrm: CachedOrm | undefined;
  #enabled: boolean;
  readonly #options: Omit<FinderCacheOptions, 'clock'>;
  readonly #clock: Clock;
  readonly #telemetry: Telemetry;
  readonly #finders = new WeakMap<object, FinderSet>();
  readonly #findersByName = new Map<string, FinderSet>();

  constructor(options: Omit<FinderCacheOptions, 'entities'> & { entities?: WellNamed<Declared> } = {}) {
    const { clock, ...common } = checkCacheOptions(options as FinderCacheOptions);
    this.#options = { ...common, entities: common.entities?.map(checkDeclaredEntity) };
    this.#enabled = common.enabled ?? true;
    this.#clock = clock ? { ...systemClock, now: clock } : systemClock;
    this.#telemetry = new Telemetry(this.#clock.now);
  }

  /** False sends every read to SQL. Writes still invalidate. */
  get enabled(): boolean {
    return this.#enabled;
  }

  set enabled(enabled: boolean) {
    checkCacheOptions({ enabled: enabled ?? null });
    this.#enabled = enabled;
    this.#cachedOrm?.callers.enable(enabled);
  }

  /**
   * Called by MikroORM for its `extensions`; call it yourself for an ORM that has started without this cache.
   * A cache serves one ORM at a time, and can move to another once that one is closed.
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
    // Version 6 has connected by the time that it calls its extensions, but has run nothing of the application's.
    attachCache(cachedOrm, { running: !!orm.em && !orm.config.get('extensions').includes(this) });
    thisProcess.served.add(orm.config);
    this.#cachedOrm = cachedOrm;
    thisProcess.generation++;
  }

  /** Loads every cached table, in the caller's context. Rejects if one fails or is past its `maxRows`. */
  async warm(): Promise<void> {
    const { tables } = this.#started();
    const warmBoth = async (table: CachedTable) => {
      // A pivot has no finders, and one that is too large is no fault.
      if (tables.pivot(table.meta.class) !== table) await warmForFinders(table, undefined);
      const keeper = await warmForEntityManager(table);
      return table.joinable ? keeper : undefined;
    };
    const loads = await Promise.allSettled(tables.all.map(warmBoth));
    await confirmWarmed(loads.map((load) => (load.status === 'fulfilled' ? load.value : undefined)));
    for (const load of loads) if (load.status === 'rejected') throw load.reason;
  }

  /** Expires one entity's table, or all of them, in every process. A name may be the table's, and in any case. */
  async invalidate(entity?: EntityHandle | string): Promise<void> {
    const { orm, watchlist, invalidator, tables } = this.#started();
    if (entity === undefined) return invalidator.invalidate([...watchlist.names]);
    // It may be a cached entity, or one that a cached one depends on.
    const meta = requireMetadata(orm, entity, 'invalidate()', undefined, (one) => !!tables.get(one.class));
    const names = tables.get(meta.class)?.ownTableNames ?? tableNamesOf(meta);
    if (!names.some((name) => watchlist.names.has(name))) throw notRegisteredError(entity, 'This ORM does not cache');
    return invalidator.invalidate(names);
  }

  /** Forgets every table, in this process only. */
  reset(): void {
    this.#cachedOrm?.invalidator.forget();
    for (const table of this.#cachedOrm?.tables.all ?? []) table.resetThrottles();
  }

  /** By the entity's name. Give its type as `finder<Currency>('Currency', 'code')`. */
  finder<T extends object = Record<string, unknown>>(
    entity: string,
    by?: string | readonly string[],
  ): Finder<T, unknown>;
  /** As `Entity.finderCache(by)`, for this cache's ORM. */
  finder<E extends EntityHandle>(entity: E): Finder<EntityOf<E>, PrimaryKeyFor<EntityOf<E>>, PathsIn<Declared, E>>;
  finder<E extends EntityHandle, N extends keyof NamedIn<Declared, E>>(
    entity: E,
    name: N,
  ): Finder<EntityOf<E>, NamedKey<EntityOf<E>, NamedIn<Declared, E>[N]>, PathsIn<Declared, E>>;
  finder<E extends EntityHandle, const By extends KeyProperty<EntityOf<E>> | readonly KeyProperty<EntityOf<E>>[]>(
    entity: E,
    by: By,
  ): Finder<EntityOf<E>, KeyFor<EntityOf<E>, By>, PathsIn<Declared, E>>;
  finder(entity: unknown, by?: unknown): unknown {
    return this.#finderSet(entity).get(by);
  }

  /** Counts per `memo`, `memoList` and cached aggregate, by name. */
  stats(of: 'derived'): Record<string, DerivedStats>;
  /** Counts and state per cached entity, by name. */
  stats(): Record<string, TableStats>;
  stats(of?: unknown): Record<string, DerivedStats | TableStats> {
    const derived = [...(this.#cachedOrm?.derived ?? [])];
    if (of === 'derived') return Object.fromEntries(derived.map(([name, one]) => [name, one.stats()]));
    return Object.fromEntries((this.#cachedOrm?.tables.all ?? []).map((table) => [table.name, table.stats()]));
  }

  /** What is wrong now, for a readiness probe. It never waits, and has a table that fails tried again behind it. */
  health(): Health {
    return healthOf(this.#cachedOrm, this);
  }

  /** Returns a function that removes the listener. */
  on<N extends keyof FinderCacheEvents>(event: N, listener: (event: FinderCacheEvents[N]) => unknown): () => void {
    return this.#telemetry.on(event, listener);
  }

  /** Frees the tables and the stores' connections; later reads go to SQL. `orm.close()` calls it. */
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
