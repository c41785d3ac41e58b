import { type EntityManager, type EntityMetadata, EventType } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { Bypass, OLD_FILTERS, sessionBypass } from '../base/bypass.ts';
import { FinderCacheError } from '../base/errors.ts';
import type { Data } from '../base/sql.ts';
import { Counters, type TableStats } from '../base/telemetry.ts';
import type { CacheSet } from '../context/cache-set.ts';
import { type Evaluated, evaluateFilters, type Filters, NO_FILTERS } from '../context/filters.ts';
import { currentScope, outsideScopes, scopeEnables } from '../context/scopes.ts';
import { isHarmless } from '../database/sql/settings.ts';
import type { Codecs } from '../keys/field.ts';
import type { Binding } from '../lifecycle/binding.ts';
import { filtersRelationsAlike, inheritanceOf } from '../mikro-orm/compat.ts';
import { allMetadata, isToOne, targetsOf } from '../mikro-orm/metadata.ts';
import { isOwnManager } from '../mikro-orm/own-manager.ts';
import { normalizeSchema, sourceNamesOf } from '../mikro-orm/table-names.ts';
import type { Settings, TableOptions } from '../options/options.ts';
import { Columns } from './columns.ts';
import { type Plan, planTable } from './plan.ts';
import type { Held, View } from './snapshot-loader.ts';
import { TableKeys } from './table-keys.ts';

/** Where one read goes, and in whose context. */
export interface Route {
  readonly em: EntityManager;
  /** MikroORM's object for the caller's open transaction. */
  readonly transaction: object | undefined;
  readonly target: View | Bypass;
}

const RELATION_FILTERS = new Bypass('filter', 'a relation sets filter options of its own', {
  remedy: "Remove the relation's 'filters' option",
});

/** One cached entity in one ORM. Decides, for each read, which snapshot may answer it. */
export class CachedTable {
  readonly binding: Binding;
  readonly meta: EntityMetadata;
  readonly name: string;
  readonly options: TableOptions;
  readonly settings: Settings;
  readonly plan: Plan;
  /** The lower-case names of `plan.sources`, and of the tables that its expressions name. */
  readonly sourceNames: readonly string[];
  /** Whether finders see the bare rows in the database's order, filters aside. */
  readonly unscoped: boolean;
  /** `mode: 'rows'`. */
  readonly byRows: boolean;
  readonly counters = new Counters();
  readonly keys: TableKeys;
  /** Refuses impossible keys before the catalog has been read. */
  readonly declaredCodecs: Codecs;
  /** The finders' view for every caller, while `binding.uniform` holds. */
  #home: View | undefined = undefined;
  #fixedFilters: Filters | undefined = undefined;
  readonly #learned: LRUCache<string, Columns>;

  constructor(binding: Binding, meta: EntityMetadata, options: TableOptions, settings: Settings) {
    this.binding = binding;
    this.meta = meta;
    this.name = meta.className;
    this.options = options;
    this.settings = settings;
    this.byRows = options.mode === 'rows';
    if (meta.virtual || meta.primaryKeys.length === 0) {
      const message = 'An entity without a primary key cannot be cached. Map it to a table or view, and give it one.';
      throw new FinderCacheError('UNSUPPORTED', message, { entity: this.name });
    }
    this.plan = planTable(binding, meta, options);
    if (this.plan.refusal?.error) this.report(this.plan.refusal.error);
    this.sourceNames = sourceNamesOf(this.plan.sources, this.plan.expressions);
    this.declaredCodecs = new Columns(meta, binding.database.dialect).codecs();
    this.#learned = new LRUCache({ maxSize: settings.maxSnapshots + 1, sizeCalculation: () => 1 });
    this.keys = new TableKeys(meta, binding.orm.driver.getPlatform(), options);
    this.unscoped =
      !options.where && !options.orderBy && this.plan.tree.size === 0 && !this.keys.specs.some((s) => s.subset);
  }

  /** The finders' rows, if memory can vouch for them in the caller's context now. */
  current(em: EntityManager | undefined): Held | undefined {
    const home = this.#home;
    if (home !== undefined && this.binding.uniform && outsideScopes()) return home.slot.fresh();
    return this.#currentFor(em);
  }

  #currentFor(em: EntityManager | undefined): Held | undefined {
    const route = this.route(em);
    return route instanceof Promise || route.target instanceof Bypass ? undefined : route.target.slot.fresh();
  }

  /** Where a finder's read goes. A promise only if a filter is async. */
  route(given: EntityManager | undefined): Route | Promise<Route> {
    const { binding } = this;
    const em = (given ?? binding.orm.em).getContext(false);
    const context = em.getTransactionContext();
    const transaction = binding.transactions.isOpen(context) ? context : undefined;
    const realm = this.admit(em, transaction);
    if (realm instanceof Bypass) return { em, transaction, target: realm };
    if (this.plan.refusal) return { em, transaction, target: this.plan.refusal };

    const schema = normalizeSchema(binding.orm, this.plan.sources, em.schema);
    const toView = (filters: Evaluated): Route => {
      if (filters instanceof Bypass) return { em, transaction, target: filters };
      if (this.plan.relationFilters && (filters.key || binding.hasFilters)) {
        return { em, transaction, target: RELATION_FILTERS };
      }
      if (filters.key && !filtersRelationsAlike(binding.orm) && this.#filtersTargets(filters)) {
        return { em, transaction, target: OLD_FILTERS };
      }
      const common = filters.fixed && !binding.filtersAdded;
      if (common) this.#fixedFilters = filters;
      // Without a scope, finders and the EntityManager share one snapshot.
      const scoped = !this.unscoped || filters.key !== '' || this.hasLoadHooks();
      const pin = schema === undefined && (common || filters.key === '');
      const target = realm.view(this, { schema, filters, scoped }, pin);
      if (pin && common && realm === binding.caches.main && this.settings.enabled) this.#home = target;
      return { em, transaction, target };
    };
    const filters =
      (!binding.filtersAdded && this.#fixedFilters) || evaluateFilters(em, this.plan.filtered, this.sourceNames);
    return filters instanceof Promise ? filters.then(toView) : toView(filters);
  }

  #filtersTargets({ conditions }: Filters): boolean {
    const targets = this.plan.filtered.flatMap(({ relations }) => relations.filter(isToOne).flatMap(targetsOf));
    return targets.some((target) => conditions.has(target.class));
  }

  /** The view of every bare row in a schema. */
  wholeView(realm: CacheSet, emSchema: string | undefined): View {
    const schema = normalizeSchema(this.binding.orm, this.plan.rowSources, emSchema);
    return realm.view(this, { schema, filters: NO_FILTERS, scoped: false }, schema === undefined);
  }

  /** The caches that may answer this caller, or why none may. */
  admit(em: EntityManager, transaction: object | undefined): CacheSet | Bypass {
    const { binding, plan } = this;
    const scope = currentScope();
    const realm = binding.caches.setFor(scope);
    if (!realm || !binding.enabled || !this.settings.enabled || !scopeEnables(scope, this.meta.class)) {
      return new Bypass('disabled', 'the cache is disabled or closed');
    }
    if (isOwnManager(em)) return new Bypass('disabled', 'the read is part of a load');
    if (plan.rowRefusal) return plan.rowRefusal;
    const obstacle =
      binding.connections.obstacle() ?? (transaction && binding.transactions.obstacle(transaction, this.sourceNames));
    if (obstacle) return obstacle;
    const session = em.getSessionContext?.();
    if (session?.role) return sessionBypass('the session context sets a role');
    const setting = session && Object.keys(session.variables ?? {}).find((name) => !isHarmless(name.toLowerCase()));
    if (setting) return sessionBypass(`the session context sets '${setting}'`);
    if (session && (this.meta.view || this.meta.props.some((prop) => prop.formula))) {
      return sessionBypass('a view or formula could read the session context');
    }
    return realm;
  }

  hasLoadHooks(): boolean {
    const events = this.binding.orm.em.getEventManager();
    const family = inheritanceOf(this.meta) ? allMetadata(this.binding.orm) : [this.meta];
    return family.some(
      (meta) => meta.root.class === this.meta.root.class && events.hasListeners(EventType.onLoad, meta),
    );
  }

  /** A row's primary key as text. */
  readonly identify = (data: Data): string =>
    JSON.stringify(
      this.meta.primaryKeys.map((name) => data[name]),
      (_, value) => (typeof value === 'bigint' ? String(value) : value),
    );

  learn(schema: string | undefined, columns: Columns): void {
    this.#learned.set(normalizeSchema(this.binding.orm, [this.meta], schema) ?? '', columns);
  }

  learned(schema: string | undefined): Columns | undefined {
    return this.#learned.get(normalizeSchema(this.binding.orm, [this.meta], schema) ?? '');
  }

  bypassed({ reason, detail }: Bypass): void {
    this.counters.bypasses[reason] = (this.counters.bypasses[reason] ?? 0) + 1;
    this.binding.telemetry.emit('bypass', { entity: this.name, reason, detail });
  }

  fellBack(keys: number, found: number): void {
    this.counters.fallbacks++;
    this.binding.telemetry.emit('fallback', { entity: this.name, keys, found });
  }

  report(error: FinderCacheError): void {
    this.counters.lastError = error;
    this.binding.telemetry.report(error);
  }

  /** Called when the process's caches are replaced. */
  forget(): void {
    this.#home = undefined;
    this.#learned.clear();
  }

  stats(): TableStats {
    const views = this.binding.caches.setFor(currentScope())?.viewsOf(this) ?? [];
    const slots = views.map((view) => view.slot).filter((slot) => slot.value);
    const last = slots.toSorted((a, b) => b.loadedAt - a.loadedAt).at(0);
    return {
      ...this.counters,
      bypasses: { ...this.counters.bypasses },
      rows: slots.reduce((sum, slot) => sum + (slot.value?.size ?? 0), 0),
      snapshots: slots.length,
      version: last?.version,
      age: last && this.binding.clock.now() - last.loadedAt,
    };
  }
}
