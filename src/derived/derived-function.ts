import type { EntityManager } from '@mikro-orm/core';
import { Bypass, NOT_FRESH } from '../base/bypass.ts';
import { copyValue } from '../base/copy.ts';
import { FinderCacheError, show } from '../base/errors.ts';
import { thisProcess } from '../context/process.ts';
import type { Binding } from '../lifecycle/binding.ts';
import { registry } from '../lifecycle/registry.ts';
import { classOf, entityName } from '../mikro-orm/entity.ts';
import { metadataFor } from '../mikro-orm/metadata.ts';
import { COMMON_RULES, type CommonOptions } from '../options/options.ts';
import type { Rule } from '../options/rules.ts';
import { CachedFunction, type Recipe } from './cached-function.ts';
import type { Frozen } from './freeze.ts';
import { type Call, type CallKey, keyOf } from './keys.ts';
import type { Dependency } from './types.ts';
import { Shelf } from './value-loader.ts';

const isHandle = (v: unknown) => typeof v === 'function' || typeof (v as { meta?: unknown } | null)?.meta === 'object';
const isDependency = (v: Record<string, unknown> | null) =>
  isHandle(v) || (isHandle(v?.entity) && typeof v?.by === 'string' && Object.keys(v).length === 2);
const isList = (v: unknown): v is Dependency[] => Array.isArray(v) && v.length > 0 && v.every(isDependency);

export const DERIVED_RULES = {
  dependsOn: [
    'an array of one or more entities or { entity, by }, or a function that returns one (use a function for entities defined later)',
    (v) => typeof v === 'function' || isList(v),
  ],
  ttl: COMMON_RULES.ttl,
  expiresIn: COMMON_RULES.expiresIn,
  store: COMMON_RULES.store,
} satisfies Record<string, Rule>;

export const entityOf = (dependency: Dependency) =>
  isHandle(dependency) ? dependency : (dependency as { entity: object }).entity;

/** Who asks, and what memory may do for them. */
export interface Caller<V> {
  readonly source: CachedFunction<V>;
  readonly em: EntityManager;
  readonly transaction: object | undefined;
}

function noOrmFor(entity: unknown): FinderCacheError {
  const elsewhere = [...thisProcess.members].some(({ orm }) => registry.resolve(orm, entity));
  const message = elsewhere
    ? 'Its ORM is served by another copy of this package, as after a hot reload or in a second bundle, and a derived value cannot cross copies. Keep the package out of the bundle.'
    : "No ORM has this entity and a cache. List it in the ORM's 'entities', pass 'extensions: [new FinderCache()]', and wait for MikroORM.init().";
  return new FinderCacheError('NOT_REGISTERED', message, { entity: entityName(entity), value: entity });
}

/** Kept for good: a process that only writes must still publish the tables that a value depends on. */
const defined: DerivedFunction<unknown>[] = [];

/** A derived function, in whichever ORMs have its entities. */
export class DerivedFunction<V> {
  readonly #dependsOn: () => unknown;
  readonly #options: CommonOptions;
  readonly #recipe: Recipe<V>;
  readonly #sources = new WeakMap<Binding, CachedFunction<V>>();
  /** Set while exactly one ORM can be meant, for `#generation` of the process. */
  #only: CachedFunction<V> | undefined = undefined;
  #generation = -1;

  constructor(dependsOn: () => unknown, options: CommonOptions, recipe: Recipe<V>) {
    this.#dependsOn = dependsOn;
    this.#options = options;
    this.#recipe = recipe;
    defined.push(this as DerivedFunction<unknown>);
    registry.started ??= (binding) => {
      for (const derived of defined) derived.#attachEarly(binding);
    };
    registry.collect((binding) => this.#attachEarly(binding));
  }

  /** The hot path: a value that is ready, for a caller who is like any other. */
  ready(key: CallKey, em: EntityManager | undefined): Promise<V> | undefined {
    if (this.#generation !== thisProcess.generation || (em && em.config !== this.#only?.binding.orm.config))
      return undefined;
    return this.#only?.home()?.slot.fresh()?.values.get(key)?.computed?.value.shared;
  }

  caller(given: EntityManager | undefined): Caller<V> {
    const source = this.#resolve(given);
    const { orm, transactions } = source.binding;
    const em = (given ?? orm.em).getContext(false);
    const context = em.getTransactionContext();
    return { source, em, transaction: transactions.isOpen(context) ? context : undefined };
  }

  /** The value from memory, computed if need be; or why this caller must work it out for itself. */
  async get({ source, em: callers, transaction }: Caller<V>, given: Call): Promise<Frozen<V> | Bypass> {
    const key = keyOf(given, source.meta.className);
    if (key === undefined)
      return new Bypass('condition', 'an argument is an entity with no primary key', { remedy: 'Flush it first' });
    const known = source.home() ?? source.route(callers, transaction);
    const ready = known instanceof Shelf && known.slot.fresh()?.values.get(key)?.computed;
    if (ready) return ready.value;
    if (known instanceof Bypass) return known;

    // From here on there is waiting, and the caller may change its arguments or filter parameters meanwhile.
    const call = { self: given.self, args: copyValue(given.args) as unknown[] };
    const em = source.fork(callers, undefined);
    const shelf = await (known instanceof Promise ? source.route(em, transaction) : known);
    if (shelf instanceof Bypass) return shelf;
    if (transaction) {
      // It holds a connection, so it waits for no other; and what it computes may be its own.
      if (source.settings.ttl > 0) shelf.generation().catch(() => {});
      return shelf.slot.fresh()?.values.get(key)?.computed?.value ?? NOT_FRESH;
    }
    const generation = await shelf.generation();
    if (generation instanceof Bypass) return generation;
    return generation.refusal ?? shelf.valueFor(generation, key, call, em);
  }

  /** Forgets these calls, or all, in every context of this process. */
  clear(calls: readonly Call[] | undefined): void {
    for (const source of registry.collect((binding) => this.#sources.get(binding))) {
      const keys = calls?.flatMap((call) => keyOf(call, source.meta.className) ?? []);
      for (const { slot } of source.shelves()) {
        if (!keys) slot.drop();
        for (const key of keys ?? []) slot.value?.values.delete(key);
      }
    }
  }

  checkManager(em: EntityManager, call: string): EntityManager {
    if (typeof em?.getContext === 'function') return em;
    throw new FinderCacheError('INVALID_ARGUMENT', `${call} got ${show(em)}. Pass an EntityManager.`, { value: em });
  }

  #dependencies(): Dependency[] {
    const value = this.#dependsOn();
    if (isList(value)) return value;
    const message = `Option 'dependsOn' is ${show(value)}. Make it ${DERIVED_RULES.dependsOn[0]}.`;
    throw new FinderCacheError('INVALID_OPTION', message, { value });
  }

  /** A fault is left for the first call to raise. An entity that is not defined yet may be so by then. */
  #attachEarly(binding: Binding): undefined {
    try {
      this.#attach(binding);
    } catch {}
  }

  #attach(binding: Binding): CachedFunction<V> | undefined {
    const dependencies = this.#dependencies();
    if (!registry.resolve(binding.orm, entityOf(dependencies[0]))) return undefined;
    const held = this.#sources.get(binding);
    if (held) return held;
    const resolved = dependencies.map((dependency) => ({
      meta: metadataFor(binding.orm, entityOf(dependency), "Option 'dependsOn'"),
      by: isHandle(dependency) ? undefined : (dependency as { by: string }).by,
    }));
    const source = new CachedFunction(binding, resolved, this.#options, this.#recipe);
    source.watch();
    this.#sources.set(binding, source);
    return source;
  }

  #resolve(em: EntityManager | undefined): CachedFunction<V> {
    const only = this.#generation === thisProcess.generation ? this.#only : undefined;
    if (only && (!em || em.config === only.binding.orm.config)) return only;
    const first = entityOf(this.#dependencies()[0]);
    const all = registry.collect((binding) => this.#attach(binding));
    if (all.length === 0) throw noOrmFor(first);
    const exact = all.filter(({ meta }) => meta.class === classOf(first));
    const sources = exact.length > 0 && !em ? exact : all;
    this.#only = sources.length === 1 ? sources[0] : undefined;
    this.#generation = thisProcess.generation;
    return registry.choose(first, sources, ({ binding }) => binding.orm, em);
  }
}
