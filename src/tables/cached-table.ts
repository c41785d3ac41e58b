import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { Bypass, OLD_FILTERS } from '../base/bypass.ts';
import type { FinderCacheError } from '../base/errors.ts';
import { atOnce } from '../base/maybe-async.ts';
import { Sampler } from '../base/sampler.ts';
import type { TableStats } from '../base/telemetry.ts';
import { storeError } from '../freshness/stores/open.ts';
import type { Versions } from '../freshness/versions.ts';
import { filtersRelationsAlike } from '../mikro-orm/compat.ts';
import { isToOne, tableNamesOf, targetsOf } from '../mikro-orm/metadata.ts';
import { isOwnManager } from '../mikro-orm/own-manager.ts';
import { normalizeSchema } from '../mikro-orm/table-names.ts';
import type { CacheSet } from './context/cache-set.ts';
import type { Callers } from './context/callers.ts';
import type { Filters } from './context/filters.ts';
import { hides, NO_FILTERS } from './context/filters.ts';
import type { KeptPerContext, Visibility } from './context/keepers.ts';
import { Keepers } from './context/keepers.ts';
import { currentScope } from './context/scopes.ts';
import type { Claim } from './context/seating.ts';
import type { Place, Shelf } from './context/shelf.ts';
import type { TableHost } from './declared-table.ts';
import { DeclaredTable } from './declared-table.ts';
import { isCommon, type Selection } from './fetcher.ts';
import type { Invalidator } from './invalidation/invalidator.ts';
import type { Settings, TableOptions } from './options/options.ts';
import { PortionKeeper, type TableKeeper } from './portion-keeper.ts';
import { splitFilters } from './sharing.ts';
import type { Snapshot } from './snapshot/snapshot.ts';
import type { Fault, SnapshotKeeper } from './snapshot-loader.ts';
import { SnapshotLoader } from './snapshot-loader.ts';

export interface CachedTableHost extends TableHost {
  readonly callers: Callers;
  readonly invalidator: Invalidator;
}

/** An ORM's cached tables, by entity class. */
export interface TablesByClass {
  /** With the pivots. */
  readonly all: readonly CachedTable[];
  /** That of the table whose reads are compared most often, for a read whose tables are not known yet. */
  readonly sampler: Sampler | undefined;
  get(entityClass: unknown): CachedTable | undefined;
  /** A pivot that nobody has declared, and that is cached because both sides of its many-to-many are. */
  pivot(entityClass: unknown): CachedTable | undefined;
  /** By the name of its table, in any schema and case. */
  storedIn(name: string): CachedTable | undefined;
  /** False if the text cannot name a cached table. */
  mentionedIn(sql: string): boolean;
}

const PART_OF_LOAD = new Bypass('disabled', 'the read is part of a load');
const RELATION_FILTERS = new Bypass('filter', 'a relation sets filter options of its own', {
  remedy: "Remove the relation's 'filters' option",
});

const keyOf = ({ scoped, schema, filters }: Selection) => `${+scoped}${schema ?? ''}\0${filters.key}`;
const holdsRows = (keeper: TableKeeper): keeper is SnapshotKeeper => !(keeper instanceof PortionKeeper);

/** One cached entity in one ORM, with its snapshots: one for each selection of rows that callers see. */
export class CachedTable extends DeclaredTable implements KeptPerContext<TableKeeper> {
  readonly entities: readonly EntityMetadata[];
  readonly filtered: readonly EntityMetadata[];
  readonly refusal: Bypass | undefined;
  readonly sessionReader: string | undefined;
  readonly placedByRoute = true;
  readonly callers: Callers;
  /** Chooses the snapshot for a finder's caller. */
  readonly keepers: Keepers<TableKeeper>;
  /** Absent unless its reads are compared with SQL. */
  readonly sampler: Sampler | undefined;
  /** Those of its many-to-many relations that are cached with it. */
  readonly pivots = new Set<EntityMetadata>();
  /** Whether some relation leads to or from it. */
  joinable = false;
  /** The names of the cached tables that its relations reach, at any depth and in either direction. */
  related: readonly string[] = [];
  readonly #invalidator: Invalidator;
  /** Each route has filters of its own, so these stand for its schema and shelf too. */
  readonly #portions = new WeakMap<Filters, Place<TableKeeper> | undefined>();

  constructor(host: CachedTableHost, meta: EntityMetadata, options: TableOptions, settings: Settings) {
    super(host, meta, options, settings);
    this.entities = [meta];
    this.filtered = this.plan.filtered;
    this.refusal = this.plan.refusal;
    this.sessionReader = meta.view || meta.props.some((prop) => prop.formula) ? 'a view or formula' : undefined;
    this.callers = host.callers;
    this.keepers = new Keepers(host.callers, this);
    const share = settings.shadow ? 1 : settings.verify;
    this.sampler = share > 0 ? new Sampler(share) : undefined;
    this.#invalidator = host.invalidator;
  }

  /** The hot path: the finders' snapshot, if a caller like this one has had it and memory can vouch for it now. */
  current(em: EntityManager | undefined): Snapshot | undefined {
    return this.keepers.known(em)?.fresh();
  }

  /** The keeper for a finder's caller, unless that must wait for a filter or go to SQL. It evicts no other. */
  keeperNow(em: EntityManager | undefined): TableKeeper | undefined {
    return this.keepers.known(em) ?? atOnce(() => this.keepers.for(this.callers.resolve(em), 'look'));
  }

  /** The keeper of every bare row in a schema, which EntityManager reads use, unless there is no room for it. */
  bareKeeper(caches: CacheSet, emSchema: string | undefined, claim: Claim): SnapshotKeeper | Bypass {
    const schema = normalizeSchema(this.orm, this.plan.rowSources, emSchema);
    const place = this.placeOf({ schema, filters: NO_FILTERS, scoped: false });
    const seat = this.keepers.shelfIn(caches).seat(place, claim);
    return seat instanceof Bypass ? seat : (seat.keeper as SnapshotKeeper);
  }

  refusalFor(em: EntityManager): Bypass | undefined {
    return isOwnManager(em) ? PART_OF_LOAD : this.plan.rowRefusal;
  }

  placeFor({ schema: emSchema, filters, shelf }: Visibility<TableKeeper>): Place<TableKeeper> {
    const isFiltered = filters.key !== '';
    if (this.plan.relationFilters && (isFiltered || this.callers.hasFilters)) throw RELATION_FILTERS;
    if (isFiltered && !filtersRelationsAlike(this.orm) && this.#filtersTargets(filters)) throw OLD_FILTERS;
    const schema = normalizeSchema(this.orm, this.plan.sources, emSchema);
    const selection = this.#selectionOf(schema, filters);
    // A hook would be shown other tenants' rows.
    const portion = isFiltered && !this.hasLoadHooks() && this.#portionFor(selection, shelf);
    return portion || this.placeOf(selection);
  }

  /** That of a snapshot which holds just `selection`. */
  placeOf(selection: Selection): Place<TableKeeper> {
    const make = (versions: Versions) => new SnapshotLoader(this, selection, versions).keeper;
    return { key: keyOf(selection), kind: isCommon(selection) ? 'pinned' : 'snapshot', make };
  }

  /** Earlier writes are no longer held against it. */
  forgiveWrites(): void {
    for (const keeper of this.keepers.all().filter(holdsRows)) keeper.loader.churn.forgive();
  }

  /** The tables that expiring it by hand expires. A pivot seldom has a name by which the user could. */
  get ownNames(): string[] {
    return [this.meta, ...this.pivots].flatMap(tableNamesOf);
  }

  /** Expires it in every process. */
  invalidate(): Promise<void> {
    return this.#invalidator.invalidate(this.ownNames);
  }

  /** Why snapshots that the current scope has asked for cannot be loaded. */
  faults(): Fault[] {
    return this.keepers
      .inScope()
      .filter(holdsRows)
      .flatMap(({ loader }) => loader.fault() ?? []);
  }

  storeFault(): FinderCacheError | undefined {
    const cause = this.callers.caches.setFor(currentScope())?.versions(this.settings.store).fault;
    return cause === undefined ? undefined : storeError(this.settings.store, cause);
  }

  stats(): TableStats {
    const holding = this.keepers
      .inScope()
      .filter(holdsRows)
      .filter((keeper) => keeper.value);
    const last = holding.toSorted((a, b) => b.loadedAt - a.loadedAt).at(0);
    return {
      ...this.monitor.counts,
      rows: holding.reduce((sum, keeper) => sum + (keeper.value?.size ?? 0), 0),
      snapshots: holding.length,
      version: last?.version,
      age: last && this.database.clock.now() - last.loadedAt,
    };
  }

  #portionFor(selection: Selection, shelf: Shelf<TableKeeper>): Place<TableKeeper> | undefined {
    const { schema, filters } = selection;
    if (this.#portions.has(filters)) return this.#portions.get(filters);
    const split = splitFilters(this, filters);
    const parts = split && {
      table: this,
      shelf,
      selection,
      shared: this.#selectionOf(schema, split.shared),
      conditions: split.own,
    };
    const place = parts && ({ key: keyOf(selection), kind: 'portion', make: () => new PortionKeeper(parts) } as const);
    this.#portions.set(filters, place);
    return place;
  }

  #selectionOf(schema: string | undefined, filters: Filters): Selection {
    // Without a scope, finders and the EntityManager share one snapshot.
    return { schema, filters, scoped: !this.unscoped || filters.key !== '' || this.hasLoadHooks() };
  }

  #filtersTargets(filters: Filters): boolean {
    const targets = this.plan.filtered.flatMap(({ relations }) => relations.filter(isToOne).flatMap(targetsOf));
    return targets.some((target) => hides(filters, target));
  }
}
