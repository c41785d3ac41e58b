import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { Bypass, RELATION_FILTERS_UNSUPPORTED } from '../base/bypass.ts';
import type { FinderCacheError } from '../base/errors.ts';
import { tryWithoutWaiting } from '../base/maybe-async.ts';
import { RandomSampler } from '../base/random-sampler.ts';
import type { TableStats } from '../base/telemetry.ts';
import { storeError } from '../freshness/stores/open.ts';
import type { VersionTracker } from '../freshness/version-tracker.ts';
import { filtersRelationsUniformly } from '../mikro-orm/compat.ts';
import { isToOne, relationTargetsOf, tableNamesOf } from '../mikro-orm/metadata.ts';
import { isOwnManager } from '../mikro-orm/own-manager.ts';
import { normalizeSchema } from '../mikro-orm/table-names.ts';
import type { AdmissionClaim } from './context/admission-policy.ts';
import type { CacheSet } from './context/cache-set.ts';
import type { CallerGate } from './context/caller-gate.ts';
import type { CachedPerContext, CallerVisibility } from './context/entry-selector.ts';
import { EntrySelector } from './context/entry-selector.ts';
import type { EntryPlacement, EntryStore } from './context/entry-store.ts';
import type { EvaluatedFilters } from './context/filters.ts';
import { filtersCanHide, NO_FILTERS } from './context/filters.ts';
import { currentScope } from './context/scopes.ts';
import type { DeclaredTableHost } from './declared-table.ts';
import { DeclaredTable } from './declared-table.ts';
import type { CacheInvalidator } from './invalidation/cache-invalidator.ts';
import type { CacheSettings, TableOptions } from './options/options.ts';
import { isCommonSelection, type RowSelection } from './row-fetcher.ts';
import type { TableSnapshot } from './snapshot/table-snapshot.ts';
import type { LoadFault, SnapshotEntry } from './snapshot-loader.ts';
import { SnapshotLoader } from './snapshot-loader.ts';
import { splitFilters } from './split-filters.ts';
import { type TableEntry, TenantViewEntry } from './tenant-view-entry.ts';

export interface CachedTableHost extends DeclaredTableHost {
  readonly callers: CallerGate;
  readonly invalidator: CacheInvalidator;
}

/** An ORM's cached tables, by entity class. */
export interface TableDirectory {
  /** With the pivots. */
  readonly all: readonly CachedTable[];
  /** That of the table whose reads are compared most often, for a read whose tables are not known yet. */
  readonly sampler: RandomSampler | undefined;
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

const selectionKey = ({ scoped, schema, filters }: RowSelection) => `${+scoped}${schema ?? ''}\0${filters.key}`;
const holdsRows = (keeper: TableEntry): keeper is SnapshotEntry => !(keeper instanceof TenantViewEntry);

/** One cached entity in one ORM, with its snapshots: one for each selection of rows that callers see. */
export class CachedTable extends DeclaredTable implements CachedPerContext<TableEntry> {
  readonly entities: readonly EntityMetadata[];
  readonly filtered: readonly EntityMetadata[];
  readonly refusal: Bypass | undefined;
  readonly sessionReader: string | undefined;
  readonly placedByContext = true;
  readonly callers: CallerGate;
  /** Chooses the snapshot for a finder's caller. */
  readonly entrySelector: EntrySelector<TableEntry>;
  /** Absent unless its reads are compared with SQL. */
  readonly sampler: RandomSampler | undefined;
  /** Those of its many-to-many relations that are cached with it. */
  readonly pivots = new Set<EntityMetadata>();
  /** Whether some relation leads to or from it. */
  joinable = false;
  /** The names of the cached tables that its relations reach, at any depth and in either direction. */
  related: readonly string[] = [];
  readonly #invalidator: CacheInvalidator;
  /** Each route has filters of its own, so these stand for its schema and shelf too. */
  readonly #viewPlacements = new WeakMap<EvaluatedFilters, EntryPlacement<TableEntry> | undefined>();

  constructor(host: CachedTableHost, meta: EntityMetadata, options: TableOptions, settings: CacheSettings) {
    super(host, meta, options, settings);
    this.entities = [meta];
    this.filtered = this.loadSpec.filtered;
    this.refusal = this.loadSpec.refusal;
    this.sessionReader = meta.view || meta.props.some((prop) => prop.formula) ? 'a view or formula' : undefined;
    this.callers = host.callers;
    this.entrySelector = new EntrySelector(host.callers, this);
    const share = settings.shadow ? 1 : settings.verify;
    this.sampler = share > 0 ? new RandomSampler(share) : undefined;
    this.#invalidator = host.invalidator;
  }

  /** The hot path: the finders' snapshot, if a caller like this one has had it and memory can vouch for it now. */
  currentSnapshot(em: EntityManager | undefined): TableSnapshot | undefined {
    return this.entrySelector.known(em)?.fresh();
  }

  /** The keeper for a finder's caller, unless that must wait for a filter or go to SQL. It evicts no other. */
  entryNow(em: EntityManager | undefined): TableEntry | undefined {
    return (
      this.entrySelector.known(em) ?? tryWithoutWaiting(() => this.entrySelector.for(this.callers.resolve(em), 'look'))
    );
  }

  /** The keeper of every bare row in a schema, which EntityManager reads use, unless there is no room for it. */
  bareEntry(caches: CacheSet, emSchema: string | undefined, claim: AdmissionClaim): SnapshotEntry | Bypass {
    const schema = normalizeSchema(this.orm, this.loadSpec.rowSources, emSchema);
    const place = this.placeOf({ schema, filters: NO_FILTERS, scoped: false });
    const seat = this.entrySelector.entryStoreIn(caches).slotFor(place, claim);
    return seat instanceof Bypass ? seat : (seat.entry as SnapshotEntry);
  }

  refusalFor(em: EntityManager): Bypass | undefined {
    return isOwnManager(em) ? PART_OF_LOAD : this.loadSpec.rowRefusal;
  }

  placementFor({
    schema: emSchema,
    filters,
    entryStore: shelf,
  }: CallerVisibility<TableEntry>): EntryPlacement<TableEntry> {
    const isFiltered = filters.key !== '';
    if (this.loadSpec.relationFilters && (isFiltered || this.callers.hasFilters)) throw RELATION_FILTERS;
    if (isFiltered && !filtersRelationsUniformly(this.orm) && this.#filtersTargets(filters))
      throw RELATION_FILTERS_UNSUPPORTED;
    const schema = normalizeSchema(this.orm, this.loadSpec.sources, emSchema);
    const selection = this.#selectionOf(schema, filters);
    // A hook would be shown other tenants' rows.
    const portion = isFiltered && !this.hasLoadHooks() && this.#viewPlacementFor(selection, shelf);
    return portion || this.placeOf(selection);
  }

  /** That of a snapshot which holds just `selection`. */
  placeOf(selection: RowSelection): EntryPlacement<TableEntry> {
    const make = (versions: VersionTracker) => new SnapshotLoader(this, selection, versions).entry;
    return { key: selectionKey(selection), kind: isCommonSelection(selection) ? 'pinned' : 'snapshot', make };
  }

  /** Earlier writes are no longer held against it. */
  resetThrottles(): void {
    for (const keeper of this.entrySelector.all().filter(holdsRows)) keeper.loader.throttle.reset();
  }

  /** The tables that expiring it by hand expires. A pivot seldom has a name by which the user could. */
  get ownTableNames(): string[] {
    return [this.meta, ...this.pivots].flatMap(tableNamesOf);
  }

  /** Expires it in every process. */
  invalidate(): Promise<void> {
    return this.#invalidator.invalidate(this.ownTableNames);
  }

  /** Why snapshots that the current scope has asked for cannot be loaded. */
  faults(): LoadFault[] {
    return this.entrySelector
      .inScope()
      .filter(holdsRows)
      .flatMap(({ loader }) => loader.fault() ?? []);
  }

  storeFault(): FinderCacheError | undefined {
    const cause = this.callers.caches.setFor(currentScope())?.trackerFor(this.settings.store).fault;
    return cause === undefined ? undefined : storeError(this.settings.store, cause);
  }

  stats(): TableStats {
    const holding = this.entrySelector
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

  #viewPlacementFor(selection: RowSelection, shelf: EntryStore<TableEntry>): EntryPlacement<TableEntry> | undefined {
    const { schema, filters } = selection;
    if (this.#viewPlacements.has(filters)) return this.#viewPlacements.get(filters);
    const split = splitFilters(this, filters);
    const parts = split && {
      table: this,
      shelf,
      selection,
      shared: this.#selectionOf(schema, split.shared),
      conditions: split.inMemory,
    };
    const place =
      parts && ({ key: selectionKey(selection), kind: 'portion', make: () => new TenantViewEntry(parts) } as const);
    this.#viewPlacements.set(filters, place);
    return place;
  }

  #selectionOf(schema: string | undefined, filters: EvaluatedFilters): RowSelection {
    // Without a scope, finders and the EntityManager share one snapshot.
    return { schema, filters, scoped: !this.unscoped || filters.key !== '' || this.hasLoadHooks() };
  }

  #filtersTargets(filters: EvaluatedFilters): boolean {
    const targets = this.loadSpec.filtered.flatMap(({ relations }) =>
      relations.filter(isToOne).flatMap(relationTargetsOf),
    );
    return targets.some((target) => filtersCanHide(filters, target));
  }
}
