import { type EntityManager, type EntityMetadata, EventType } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { asBypass, Bypass, OLD_FILTERS } from '../base/bypass.ts';
import { FinderCacheError } from '../base/errors.ts';
import { andThen, atOnce } from '../base/maybe-async.ts';
import type { Data } from '../base/sql.ts';
import { Counters, type TableStats } from '../base/telemetry.ts';
import type { CacheSet, Place } from '../context/cache-set.ts';
import { type Filters, NO_FILTERS } from '../context/filters.ts';
import type { KeptPerContext, Visibility } from '../context/keepers.ts';
import { Keepers } from '../context/keepers.ts';
import type { Codecs } from '../keys/field.ts';
import type { Binding } from '../lifecycle/binding.ts';
import { filtersRelationsAlike, inheritanceOf } from '../mikro-orm/compat.ts';
import { allMetadata, isToOne, targetsOf } from '../mikro-orm/metadata.ts';
import { isOwnManager } from '../mikro-orm/own-manager.ts';
import { normalizeSchema, sourceNamesOf } from '../mikro-orm/table-names.ts';
import type { Settings, TableOptions } from '../options/options.ts';
import { Columns } from './columns.ts';
import type { Selection } from './fetcher.ts';
import { type Plan, planTable } from './plan.ts';
import { type Held, View } from './snapshot-loader.ts';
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
export class CachedTable implements KeptPerContext<View> {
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
  readonly entities: readonly EntityMetadata[];
  readonly filtered: readonly EntityMetadata[];
  readonly refusal: Bypass | undefined;
  readonly sessionReader: string | undefined;
  readonly keepers: Keepers<View>;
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
    this.entities = [meta];
    this.filtered = this.plan.filtered;
    this.refusal = this.plan.refusal;
    this.sessionReader = meta.view || meta.props.some((prop) => prop.formula) ? 'a view or formula' : undefined;
    this.keepers = new Keepers(binding.callers, this);
    this.unscoped =
      !options.where && !options.orderBy && this.plan.tree.size === 0 && !this.keys.specs.some((s) => s.subset);
  }

  /** The finders' rows, if memory can vouch for them in the caller's context now. */
  current(em: EntityManager | undefined): Held | undefined {
    return (this.keepers.common() ?? this.#currentFor(em))?.slot.fresh();
  }

  #currentFor(em: EntityManager | undefined): View | undefined {
    return atOnce(() => this.keepers.for(this.binding.callers.resolve(em)));
  }

  /** Where a finder's read goes. A promise only if a filter is async. */
  route(given: EntityManager | undefined): Route | Promise<Route> {
    const caller = this.binding.callers.resolve(given);
    const refused = (caught: unknown) => ({ ...caller, target: asBypass(caught) });
    try {
      const route = andThen(this.keepers.for(caller), (target): Route => ({ ...caller, target }));
      return route instanceof Promise ? route.catch(refused) : route;
    } catch (caught) {
      return refused(caught);
    }
  }

  refusalFor(em: EntityManager): Bypass | undefined {
    return isOwnManager(em) ? new Bypass('disabled', 'the read is part of a load') : this.plan.rowRefusal;
  }

  placeFor({ filters, common, ...caller }: Visibility): Place<View> {
    const { orm, callers } = this.binding;
    if (this.plan.relationFilters && (filters.key || callers.hasFilters)) throw RELATION_FILTERS;
    if (filters.key && !filtersRelationsAlike(orm) && this.#filtersTargets(filters)) throw OLD_FILTERS;
    const schema = normalizeSchema(orm, this.plan.sources, caller.schema);
    const scoped = !this.unscoped || filters.key !== '' || this.hasLoadHooks();
    return this.#placeOf({ schema, filters, scoped }, schema === undefined && (common || filters.key === ''));
  }

  #placeOf(selection: Selection, pinned: boolean): Place<View> {
    const key = `${+selection.scoped}${selection.schema ?? ''}\0${selection.filters.key}`;
    return { key, pinned, make: (versions) => new View(this, selection, versions) };
  }

  #filtersTargets({ conditions }: Filters): boolean {
    const targets = this.plan.filtered.flatMap(({ relations }) => relations.filter(isToOne).flatMap(targetsOf));
    return targets.some((target) => conditions.has(target.class));
  }

  /** The view of every bare row in a schema. */
  wholeView(realm: CacheSet, emSchema: string | undefined): View {
    const schema = normalizeSchema(this.binding.orm, this.plan.rowSources, emSchema);
    return realm.hold(this, this.#placeOf({ schema, filters: NO_FILTERS, scoped: false }, schema === undefined));
  }

  /** The caches that may answer this caller, or why none may. */
  admit(em: EntityManager, transaction: object | undefined): CacheSet | Bypass {
    try {
      return this.binding.callers.admit({ em, transaction }, this);
    } catch (caught) {
      return asBypass(caught);
    }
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
    this.#learned.clear();
  }

  stats(): TableStats {
    const views = this.keepers.inScope();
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
