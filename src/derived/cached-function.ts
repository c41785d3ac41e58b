import { type EntityManager, type EntityMetadata, TransactionContext } from '@mikro-orm/core';
import { Bypass, sessionBypass } from '../base/bypass.ts';
import { structuralKey } from '../base/structural.ts';
import { type Evaluated, evaluateFilters, filterParams } from '../context/filters.ts';
import { computing, currentScope, outsideScopes, scopeEnables } from '../context/scopes.ts';
import type { Expression } from '../database/sql/expression.ts';
import { followFlushes } from '../hooks/flushes.ts';
import { wrapMethod } from '../hooks/wrap.ts';
import type { Dependent } from '../invalidation/dependents.ts';
import type { Codecs } from '../keys/field.ts';
import type { Binding } from '../lifecycle/binding.ts';
import { addedFilters } from '../mikro-orm/added-filters.ts';
import { allMetadata, pivotsAmong, storageOf, tableNamesOf } from '../mikro-orm/metadata.ts';
import { ownFork } from '../mikro-orm/own-manager.ts';
import { normalizeSchema, sourceNamesOf } from '../mikro-orm/table-names.ts';
import type { CommonOptions, Settings } from '../options/options.ts';
import { KeySpec } from '../tables/key-spec.ts';
import { planTable } from '../tables/plan.ts';
import type { Frozen } from './freeze.ts';
import { type Call, identityOf } from './keys.ts';
import { OwnerScope } from './owners.ts';
import { Shelf } from './value-loader.ts';

/** What makes one kind of derived value. */
export interface Recipe<V> {
  /** The bound on the sizes of the values kept. */
  readonly capacity: number;
  /** Set for a list of the first dependency's rows. It costs no more to read again than to check. */
  readonly list?: { readonly orderBy: object | undefined };
  compute(
    em: EntityManager,
    call: Call,
    source: CachedFunction<V>,
    codecs: Codecs | undefined,
  ): Promise<{ value: Frozen<V>; size: number }>;
}

export interface Resolved {
  readonly meta: EntityMetadata;
  readonly by: string | undefined;
}

const UNKEYED = new Bypass('filter', 'a filter or its parameters cannot be a key', {
  remedy: 'Give it a plain condition and plain parameters',
});

const readingPrimary = new WeakSet<Binding>();

/** A replica that lags would give a value older than its version. */
function computeOnPrimary(binding: Binding): void {
  const { driver, config } = binding.orm;
  if (!config.get('replicas')?.length || readingPrimary.has(binding)) return;
  readingPrimary.add(binding);
  wrapMethod('Driver', driver, 'getConnection', (original) => {
    return function (type) {
      return original.call(this, currentScope().computing ? 'write' : type);
    };
  });
}

/** One derived function in one ORM: what it depends on, and which values may answer a caller. */
export class CachedFunction<V> implements Dependent {
  readonly binding: Binding;
  /** The first dependency, which names it in errors and events. */
  readonly meta: EntityMetadata;
  readonly settings: Settings;
  readonly tables: readonly EntityMetadata[];
  readonly sourceNames: readonly string[];
  readonly expressions: readonly Expression[];
  readonly scopes: readonly OwnerScope[];
  /** The entities whose keys are compared in memory. */
  readonly compared: readonly EntityMetadata[];
  readonly capacity: number;
  readonly keepsByFingerprint: boolean;
  readonly #recipe: Recipe<V>;
  readonly #named: readonly EntityMetadata[];
  readonly #filtered: readonly EntityMetadata[];
  readonly #refusal: Bypass | undefined;
  /** The ORM's filters that take parameters. A computation can switch any of them on. */
  readonly #parameterised: readonly string[];
  /** For every caller, while `binding.uniform` holds and the realm is the same. */
  #home: { shelf: Shelf<V>; realm: object } | undefined = undefined;

  constructor(binding: Binding, dependencies: readonly Resolved[], options: CommonOptions, recipe: Recipe<V>) {
    const { orm } = binding;
    this.binding = binding;
    this.#recipe = recipe;
    this.#named = dependencies.map(({ meta }) => meta);
    this.meta = this.#named[0];
    this.capacity = recipe.capacity;
    this.keepsByFingerprint = !recipe.list;

    const cached = this.#named.flatMap((meta) => binding.tables.get(meta.class)?.settings ?? []);
    const least = (name: 'ttl' | 'expiresIn') => Math.min(binding.defaults[name], ...cached.map((one) => one[name]));
    const inherited = {
      store: (cached[0] ?? binding.defaults).store,
      ttl: least('ttl'),
      expiresIn: least('expiresIn'),
    };
    const enabled = cached.every((one) => one.enabled);
    this.settings = binding.settingsFor(this.meta.className, { ...inherited, ...options, enabled, staleIfError: 0 });

    const plans = this.#named.map((meta, i) => {
      const { dependsOn } = binding.tables.get(meta.class)?.options ?? {};
      return planTable(binding, meta, { dependsOn, orderBy: i === 0 ? recipe.list?.orderBy : undefined });
    });
    this.tables = [...new Set([...plans.flatMap(({ sources }) => sources), ...pivotsAmong(orm, this.#named)])];
    this.expressions = plans.flatMap(({ expressions }) => expressions);
    this.sourceNames = sourceNamesOf(this.tables, this.expressions);
    this.#filtered = [...new Set(plans.flatMap(({ filtered }) => filtered))];
    this.#refusal = plans.find(({ refusal }) => refusal)?.refusal;
    const filters = [orm.config.get('filters'), ...allMetadata(orm).map((meta) => meta.filters)].flatMap((all) =>
      Object.entries(all ?? {}),
    );
    this.#parameterised = [...new Set(filters.flatMap(([name, { cond }]) => (typeof cond === 'function' ? name : [])))];

    // A table that is also read as a whole, or through another entity, has no owners.
    const unowned = dependencies.flatMap(({ meta, by }, i) =>
      plans[i].sources.filter((table) => !by || table !== storageOf(meta)[0] || storageOf(meta).length > 1),
    );
    this.scopes = dependencies
      .flatMap(({ meta, by }) => (by ? new OwnerScope(meta, this.keySpec(meta, [by])) : []))
      .filter(({ table }) => !unowned.some((meta) => tableNamesOf(meta)[0] === table));
    this.compared = [...new Set([...(recipe.list ? [this.meta] : []), ...this.scopes.map(({ meta }) => meta)])];
  }

  /** Has the ORM's writes followed from now on. */
  watch(): void {
    const { binding } = this;
    binding.addDependent(this);
    computeOnPrimary(binding);
    const wanted = () => this.shelves().some(({ slot }) => slot.loaded);
    for (const { meta, spec } of this.scopes) followFlushes({ binding, meta, spec, wanted });
  }

  keySpec(meta: EntityMetadata, by: readonly string[]): KeySpec {
    return new KeySpec(0, meta, this.binding.orm.driver.getPlatform(), { by }, []);
  }

  shelves(): Shelf<V>[] {
    return this.binding.caches.sets.flatMap((realm) => realm.viewsOf<Shelf<V>>(this));
  }

  /** The shelf for any caller, if that is known without asking who calls. */
  home(): Shelf<V> | undefined {
    const home = this.#home;
    return home?.realm === this.binding.caches.main && this.binding.uniform && outsideScopes() ? home.shelf : undefined;
  }

  /** The shelf for this caller, or why none may answer it. A promise only if a filter is async. */
  route(em: EntityManager, transaction: object | undefined): Shelf<V> | Bypass | Promise<Shelf<V> | Bypass> {
    const { binding, settings } = this;
    const scope = currentScope();
    const realm = binding.caches.setFor(scope);
    const enabled = binding.enabled && settings.enabled && this.#named.every((meta) => scopeEnables(scope, meta.class));
    if (!realm || !enabled) return new Bypass('disabled', 'the cache is disabled or closed');
    if (this.#refusal) return this.#refusal;
    const obstacle =
      binding.connections.obstacle() ?? (transaction && binding.transactions.obstacle(transaction, this.sourceNames));
    if (obstacle) return obstacle;
    if (em.getSessionContext?.()) return sessionBypass('a computation could read the session context');

    const toShelf = (filters: Evaluated) => {
      if (filters instanceof Bypass) return filters;
      const added = addedFilters(em);
      const params = [...this.#parameterised, ...added.map(({ name }) => name)].map((name) => filterParams(em, name));
      // An added filter's function can close over anything, so only its result can be a key.
      const opaque = added.some(({ cond, default: on }) => typeof cond === 'function' && !on);
      const own = added.map(({ name, cond, default: on }) => [name, on, typeof cond === 'function' || cond]);
      const key = structuralKey([em.schema, filters.key, params, own], identityOf);
      if (typeof key !== 'string' || opaque) return UNKEYED;
      const common = !em.schema && filters.fixed && params.length === 0;
      const schema = normalizeSchema(binding.orm, this.tables, em.schema);
      const shelf = realm.hold(this, key, common, () => new Shelf(this, schema, realm.versions(settings.store)));
      if (common && realm === binding.caches.main) this.#home = { shelf, realm };
      return shelf;
    };
    const filters = evaluateFilters(em, this.#filtered, this.sourceNames);
    return filters instanceof Promise ? filters.then(toShelf) : toShelf(filters);
  }

  /** A fork with the caller's schema and filters. Others wait for its work, so the caller's signal does not end it. */
  fork(caller: EntityManager, transaction: object | undefined): EntityManager {
    const em = Object.assign(ownFork(caller), { signal: undefined });
    if (transaction) em.setTransactionContext(transaction);
    return em;
  }

  compute(em: EntityManager, call: Call, codecs?: ReadonlyMap<EntityMetadata, Codecs>) {
    const run = () => this.#recipe.compute(em, call, this, codecs?.get(this.meta));
    // So that `orm.em` and finders inside it read where `em` does.
    return computing(() => TransactionContext.create(em, run));
  }

  bypassed({ reason, detail }: Bypass): void {
    this.binding.telemetry.emit('bypass', { entity: this.meta.className, reason, detail });
  }
}
