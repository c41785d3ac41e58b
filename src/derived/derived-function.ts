import type { EntityManager } from '@mikro-orm/core';
import { Bypass, NOT_FRESH_IN_TRANSACTION, throwIfBypass } from '../base/bypass.ts';
import { copyValue } from '../base/copy.ts';
import { FinderCacheError, showValue } from '../base/errors.ts';
import { assignAt, pickAt } from '../base/lists.ts';
import { valueIfReady } from '../base/maybe-async.ts';
import { type OptionRule, optionRules } from '../base/option-rules.ts';
import type { CachedOrm } from '../extension/lifecycle/cached-orm.ts';
import { ormRegistry } from '../extension/lifecycle/orm-registry.ts';
import { entityClassOf, entityLabel, isEntityHandle } from '../mikro-orm/entity.ts';
import { requireMetadata } from '../mikro-orm/metadata.ts';
import type { Caller } from '../tables/context/caller-gate.ts';
import { thisProcess } from '../tables/context/process.ts';
import { COMMON_RULES, type CommonOptions } from '../tables/options/options.ts';
import { attachFunction } from './attach.ts';
import type { CachedFunction, DerivedRecipe } from './cached-function.ts';
import { computationFork } from './cached-function.ts';
import { type CallKey, callKeyOf, type FunctionCall, type KeyedCall } from './call-keys.ts';
import type { FrozenResult } from './freeze.ts';
import type { Dependency } from './types.ts';

const isDependency = (v: Record<string, unknown> | null) =>
  isEntityHandle(v) || (isEntityHandle(v?.entity) && typeof v?.by === 'string' && Object.keys(v).length === 2);
const isDependencyList = (v: unknown): v is Dependency[] => Array.isArray(v) && v.length > 0 && v.every(isDependency);

/** The checks of the options that `memo`, `memoList` and cached aggregates share. */
export const DERIVED_RULES = {
  dependsOn: [
    'an array of one or more entities or { entity, by }, or a function that returns one (use a function for entities defined later)',
    (v) => typeof v === 'function' || isDependencyList(v),
  ],
  name: optionRules.name,
  ttl: COMMON_RULES.ttl,
  expiresIn: COMMON_RULES.expiresIn,
  store: COMMON_RULES.store,
} satisfies Record<string, OptionRule>;

/** The checks of `MemoOptions`, which the option `cache` of an aggregate takes too. */
export const MEMO_RULES = { ...DERIVED_RULES, max: optionRules.count };
export const DEFAULT_MAX_VALUES = 10_000;

export const dependencyEntity = (dependency: Dependency) =>
  isEntityHandle(dependency) ? dependency : (dependency as { entity: object }).entity;

/** A caller, together with the function as it is cached in that caller's ORM. */
export interface FunctionCaller<V> extends Caller {
  readonly cached: CachedFunction<V>;
}

const isValue = <V>(found: FrozenResult<V> | KeyedCall): found is FrozenResult<V> => 'read' in found;

const UNSAVED_ARGUMENT = new Bypass('condition', 'an argument is an entity with no primary key', {
  remedy: 'Flush it first',
});

function notRegisteredError(entity: unknown): FinderCacheError {
  const elsewhere = [...thisProcess.members].some(({ orm }) => ormRegistry.resolve(orm, entity));
  const message = elsewhere
    ? 'Its ORM is served by another copy of this package, as after a hot reload or in a second bundle, and a derived value cannot cross copies. Keep the package out of the bundle.'
    : "No ORM has this entity and a cache. List it in the ORM's 'entities', pass 'extensions: [new FinderCache()]', and wait for MikroORM.init().";
  return new FinderCacheError('NOT_REGISTERED', message, { entity: entityLabel(entity), value: entity });
}

/**
 * Every derived function in the process, so that each ORM that starts attaches them without waiting for a call. A
 * process that only writes never calls them, and must still publish the changes to their tables.
 */
const definedFunctions: DerivedFunction<unknown>[] = [];

/**
 * The caching behind one `memo`, `memoList` or cached aggregate. It is defined apart from any ORM, and holds a
 * `CachedFunction` for each ORM that has its first entity.
 */
export class DerivedFunction<V> {
  readonly #dependsOn: () => unknown;
  readonly #options: CommonOptions;
  readonly #recipe: DerivedRecipe<V>;
  readonly #byOrm = new WeakMap<CachedOrm, CachedFunction<V>>();
  /** Set if there is only one ORM to choose from. It is valid until the process moves on from `#generation`. */
  #onlyFunction: CachedFunction<V> | undefined = undefined;
  #generation = -1;

  constructor(dependsOn: () => unknown, options: CommonOptions, recipe: DerivedRecipe<V>) {
    this.#dependsOn = dependsOn;
    this.#options = options;
    this.#recipe = recipe;
    definedFunctions.push(this as DerivedFunction<unknown>);
    ormRegistry.started ??= (cachedOrm) => {
      for (const derived of definedFunctions) derived.#attachEarly(cachedOrm);
    };
    ormRegistry.collect((cachedOrm) => this.#attachEarly(cachedOrm));
  }

  /** The hot path: gives a fresh, computed value, if the caller's cache entry can be found without waiting. */
  peek(key: CallKey, em: EntityManager | undefined, suffices?: (value: V) => boolean): FrozenResult<V> | undefined {
    const cached = this.#knownFunction(em);
    const value = cached?.entries.known(em)?.fresh()?.values.computedValue(key);
    if (!cached || !value || (suffices && !suffices(value.read()))) return undefined;
    cached.hits++;
    return value;
  }

  resolveCaller(given: EntityManager | undefined): FunctionCaller<V> {
    const cached = this.#knownFunction(given) ?? this.#resolve(given);
    return { cached, ...cached.callers.resolve(given) };
  }

  /** Gives the cached value, computing it if it is missing. Throws a `Bypass` if the caller may not use the cache. */
  async get(caller: FunctionCaller<V>, given: FunctionCall): Promise<FrozenResult<V>> {
    const key = callKeyOf(given, caller.cached.dependencies.meta.className);
    if (key === undefined) throw UNSAVED_ARGUMENT;
    let call: KeyedCall | undefined;
    // The arguments are copied, as the caller may change them while it waits.
    const copied = () => (call ??= { key, self: given.self, args: copyValue(given.args) as unknown[] });
    const [value] = await this.getAll(caller, (ready) => [ready(key) ?? copied()]);
    if (!value) throw NOT_FRESH_IN_TRANSACTION;
    return value;
  }

  /**
   * Like `get`, for several values. `find` looks each up with the function that it is given, and gives either the value
   * or the call that computes it. It runs before the first `await`, and again after it if a value is missing. A caller
   * in a transaction gets undefined for each value that is not computed yet.
   */
  async getAll(
    { cached, em: given, transaction }: FunctionCaller<V>,
    find: (ready: (key: CallKey) => FrozenResult<V> | undefined) => (FrozenResult<V> | KeyedCall)[],
  ): Promise<(FrozenResult<V> | undefined)[]> {
    const known = cached.entries.known(given) ?? valueIfReady(cached.entries.for({ em: given, transaction }));
    const fresh = known?.fresh();
    const immediate = find((key) => fresh?.values.computedValue(key));
    if (immediate.every(isValue)) {
      cached.hits += immediate.length;
      return immediate;
    }

    // Fork before the first `await`, as the caller may change its filter parameters while it waits.
    const em = computationFork({ em: given, transaction: undefined });
    const entry = await (known ?? cached.entries.for({ em, transaction }));
    const current = await entry.read(transaction);
    if (!transaction) throwIfBypass(current.refusal);
    const found = find((key) => current.values.computedValue(key));
    const values = found.map((one) => (isValue(one) ? one : undefined));
    const missing = [...values.keys()].filter((i) => !values[i]);
    cached.hits += found.length - missing.length;
    // A transaction holds a connection, so it must not wait for a computation that needs another. Nor can it compute
    // for the cache, as its result may include uncommitted writes.
    if (transaction) return values;
    cached.misses += missing.length;
    return assignAt(values, missing, await entry.loader.valuesFor(current, pickAt(found, missing) as KeyedCall[], em));
  }

  /** Forgets the values of these calls, or all values, in every ORM and cache entry of this process. */
  clear(calls: readonly FunctionCall[] | undefined): void {
    for (const cached of ormRegistry.collect((cachedOrm) => this.#byOrm.get(cachedOrm))) {
      const keys = calls?.flatMap((call) => callKeyOf(call, cached.dependencies.meta.className) ?? []);
      for (const entry of cached.entries.all()) {
        if (!keys) entry.drop();
        for (const key of keys ?? []) entry.value?.values.delete(key);
      }
    }
  }

  #dependencies(): Dependency[] {
    const value = this.#dependsOn();
    if (isDependencyList(value)) return value;
    const message = `Option 'dependsOn' is ${showValue(value)}. Make it ${DERIVED_RULES.dependsOn[0]}.`;
    throw new FinderCacheError('INVALID_OPTION', message, { value });
  }

  /** Errors are left for the first call to raise, as an entity that is missing now may be defined by then. */
  #attachEarly(cachedOrm: CachedOrm): undefined {
    try {
      this.#attach(cachedOrm);
    } catch {}
  }

  #attach(cachedOrm: CachedOrm): CachedFunction<V> | undefined {
    const dependencies = this.#dependencies();
    if (!ormRegistry.resolve(cachedOrm.orm, dependencyEntity(dependencies[0]))) return undefined;
    const attached = this.#byOrm.get(cachedOrm);
    if (attached) return attached;
    const resolved = dependencies.map((dependency) => ({
      meta: requireMetadata(cachedOrm.orm, dependencyEntity(dependency), "Option 'dependsOn'"),
      by: isEntityHandle(dependency) ? undefined : (dependency as { by: string }).by,
    }));
    const cached = attachFunction(cachedOrm, resolved, this.#options, this.#recipe);
    this.#byOrm.set(cachedOrm, cached);
    return cached;
  }

  /** Gives the only ORM's function, unless `#resolve` has to run first or `em` belongs to another ORM. */
  #knownFunction(em: EntityManager | undefined): CachedFunction<V> | undefined {
    const only = this.#generation === thisProcess.generation ? this.#onlyFunction : undefined;
    return em && em.config !== only?.dependencies.orm.config ? undefined : only;
  }

  /** Attaches the function to every ORM that has its first entity, and chooses the caller's. */
  #resolve(em: EntityManager | undefined): CachedFunction<V> {
    const first = dependencyEntity(this.#dependencies()[0]);
    const all = ormRegistry.collect((cachedOrm) => this.#attach(cachedOrm));
    if (all.length === 0) throw notRegisteredError(first);
    const exact = all.filter(({ dependencies }) => dependencies.meta.class === entityClassOf(first));
    const candidates = exact.length > 0 && !em ? exact : all;
    this.#onlyFunction = candidates.length === 1 ? candidates[0] : undefined;
    this.#generation = thisProcess.generation;
    return ormRegistry.choose(first, candidates, ({ dependencies }) => dependencies.orm, em);
  }
}
