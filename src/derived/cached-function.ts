import type { EntityManager, EntityMetadata, MikroORM } from '@mikro-orm/core';
import { TransactionContext } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import type { CodecLookup } from '../base/column-types/key-field.ts';
import { structuralKey } from '../base/structural-key.ts';
import type { DerivedStats } from '../base/telemetry.ts';
import type { PrimaryDatabase } from '../database/primary-database.ts';
import type { CachedOrm } from '../extension/lifecycle/cached-orm.ts';
import type { CacheEntry } from '../freshness/cache-entry.ts';
import type { VersionTracker } from '../freshness/version-tracker.ts';
import { addedFilters, toFilterDefinitions } from '../mikro-orm/added-filters.ts';
import { filterParams } from '../mikro-orm/manager-state.ts';
import { allMetadata } from '../mikro-orm/metadata.ts';
import { forkOwnManager } from '../mikro-orm/own-manager.ts';
import { normalizeSchema } from '../mikro-orm/table-names.ts';
import type { Caller, CallerGate } from '../tables/context/caller-gate.ts';
import type { CachedPerContext, CallerVisibility } from '../tables/context/entry-selector.ts';
import { EntrySelector } from '../tables/context/entry-selector.ts';
import type { EntryPlacement } from '../tables/context/entry-store.ts';
import { asComputation } from '../tables/context/scopes.ts';
import type { CacheSettings } from '../tables/options/options.ts';
import type { FunctionCall } from './call-keys.ts';
import { entityIdentity } from './call-keys.ts';
import type { FunctionDependencies, ListOptions, ResolvedDependency } from './function-dependencies.ts';
import type { SizedValue } from './value-cache.ts';
import type { ComputeValues, ValueGeneration } from './value-loader.ts';
import { ValueLoader } from './value-loader.ts';

/** The part in which `memo`, `memoList` and cached aggregates differ. The rest of their caching is shared. */
export interface DerivedRecipe<V> {
  /** Gives the function's name in `stats()`, from the name of its first entity. */
  nameFor(entity: string): string;
  /** The most that the sizes of one cache entry's values may add up to. */
  readonly capacity: number;
  readonly list?: ListOptions;
  /** Gives the full list of dependencies, from those that the user named. Only aggregates can work that out. */
  dependencies?(orm: MikroORM, named: readonly ResolvedDependency[]): ResolvedDependency[];
  /** Computes one value for each call. Only an aggregate is ever given several calls at once. */
  compute(
    em: EntityManager,
    calls: readonly FunctionCall[],
    dependencies: FunctionDependencies,
    codecs: CodecLookup | undefined,
  ): Promise<SizedValue<V>[]>;
}

type ValueCacheEntry<V> = CacheEntry<ValueGeneration<V>, ValueLoader<V>>;

const UNKEYABLE_FILTER = new Bypass('filter', 'a filter or its parameters cannot be a key', {
  remedy: 'Give it a plain condition and plain parameters',
});

/**
 * Lists the ORM's filters that can take parameters. A computation may switch on any of them, so the parameters of all
 * are part of a cache entry's key.
 */
function parameterisedFilters(orm: MikroORM): string[] {
  const declared = [orm.config.get('filters'), ...allMetadata(orm).map(({ filters }) => filters)].flatMap(
    toFilterDefinitions,
  );
  return [...new Set(declared.filter(({ cond }) => typeof cond === 'function').map(({ name }) => name))];
}

/**
 * A derived function as it is cached in one ORM. It has a cache entry of values for each schema and set of filters in
 * use, and counts its hits, misses and bypasses.
 */
export class CachedFunction<V> implements CachedPerContext<ValueCacheEntry<V>> {
  hits = 0;
  misses = 0;
  readonly dependencies: FunctionDependencies;
  readonly settings: CacheSettings;
  readonly sourceNames: readonly string[];
  readonly entities: readonly EntityMetadata[];
  readonly filtered: readonly EntityMetadata[];
  readonly sessionReader = 'a computation';
  readonly placedByContext = false;
  readonly callers: CallerGate;
  readonly reads: PrimaryDatabase['reads'];
  readonly entries: EntrySelector<ValueCacheEntry<V>>;
  readonly #bypasses: DerivedStats['bypasses'] = {};
  readonly #cachedOrm: CachedOrm;
  readonly #recipe: DerivedRecipe<V>;
  readonly #parameterisedFilters: readonly string[];

  constructor(
    cachedOrm: CachedOrm,
    dependencies: FunctionDependencies,
    settings: CacheSettings,
    recipe: DerivedRecipe<V>,
  ) {
    this.dependencies = dependencies;
    this.settings = settings;
    this.sourceNames = dependencies.sourceNames;
    this.entities = dependencies.entities;
    this.filtered = dependencies.filtered;
    this.callers = cachedOrm.callers;
    this.reads = cachedOrm.database.reads;
    this.entries = new EntrySelector(cachedOrm.callers, this);
    this.#cachedOrm = cachedOrm;
    this.#recipe = recipe;
    this.#parameterisedFilters = parameterisedFilters(dependencies.orm);
  }

  refusalFor(): Bypass | undefined {
    return this.dependencies.refusal;
  }

  /**
   * Gives the key of the caller's cache entry: its schema, filters and filter parameters. Throws a `Bypass` if they
   * cannot be a key.
   */
  placementFor({ em, schema, filters }: CallerVisibility<ValueCacheEntry<V>>): EntryPlacement<ValueCacheEntry<V>> {
    const added = addedFilters(em);
    // The function of a filter from `em.addFilter` can close over anything, so only its result can be a key. There is
    // no result for a filter that is off by default.
    if (added.some(({ cond, default: on }) => typeof cond === 'function' && !on)) throw UNKEYABLE_FILTER;
    const params = [...this.#parameterisedFilters, ...added.map(({ name }) => name)].map((name) =>
      filterParams(em, name),
    );
    const addedKeys = added.map(({ name, cond, default: on }) => [name, on, typeof cond === 'function' || cond]);
    const key = structuralKey([schema, filters.key, params, addedKeys], entityIdentity);
    if (typeof key !== 'string') throw UNKEYABLE_FILTER;
    const pinned = !schema && filters.fixed && params.length === 0;
    return { key, kind: pinned ? 'pinned' : 'snapshot', make: (versions) => this.#createEntry(schema, versions) };
  }

  /** Computes values without caching them. `em` must come from `computationFork`. */
  readonly compute: ComputeValues<V> = (em, calls, codecs) => {
    const run = () => this.#recipe.compute(em, calls, this.dependencies, codecs?.get(this.dependencies.meta));
    // The context makes `orm.em` and finders inside the computation use the same transaction, schema and filters as
    // `em`.
    return asComputation(() => TransactionContext.create(em, run));
  };

  stats(): DerivedStats {
    const size = this.entries.inScope().reduce((sum, { value }) => sum + (value?.values.size ?? 0), 0);
    return { hits: this.hits, misses: this.misses, bypasses: { ...this.#bypasses }, size };
  }

  bypassed({ reason, detail }: Bypass): void {
    this.#bypasses[reason] = (this.#bypasses[reason] ?? 0) + 1;
    this.#cachedOrm.telemetry.emit('bypass', { entity: this.dependencies.meta.className, reason, detail });
  }

  #createEntry(schema: string | undefined, versions: VersionTracker): ValueCacheEntry<V> {
    const { dependencies, settings, compute } = this;
    const { capacity } = this.#recipe;
    const parts = { dependencies, settings, compute, capacity, versions, database: this.#cachedOrm.database };
    return new ValueLoader(parts, normalizeSchema(dependencies.orm, dependencies.sources, schema)).entry;
  }
}

/**
 * Forks the EntityManager for a computation, with the caller's schema, filters and transaction. The caller's abort
 * signal is left out, as other callers may be waiting for the same result.
 */
export function computationFork({ em: parent, transaction }: Caller): EntityManager {
  const em = Object.assign(forkOwnManager(parent), { signal: undefined });
  if (transaction) em.setTransactionContext(transaction);
  return em;
}
