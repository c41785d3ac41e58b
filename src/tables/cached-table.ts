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
import type { ReadMemo } from './context/read-memo.ts';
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
  readonly readMemo: ReadMemo;
}

const PART_OF_LOAD = new Bypass('disabled', 'the read is part of a load');
const RELATION_FILTERS = new Bypass('filter', 'a relation sets filter options of its own', {
  remedy: "Remove the relation's 'filters' option",
});

const selectionKey = ({ scoped, schema, filters }: RowSelection) => `${+scoped}${schema ?? ''}\0${filters.key}`;
const holdsRows = (entry: TableEntry): entry is SnapshotEntry => !(entry instanceof TenantViewEntry);

/**
 * One cached entity in one ORM, and the way to its snapshots. There is a cache entry for each schema and set of filter
 * conditions in use, and this class says which entry a caller needs.
 */
export class CachedTable extends DeclaredTable implements CachedPerContext<TableEntry> {
  readonly entities: readonly EntityMetadata[];
  readonly filtered: readonly EntityMetadata[];
  readonly refusal: Bypass | undefined;
  readonly sessionReader: string | undefined;
  readonly placedByContext = true;
  readonly callers: CallerGate;
  /** The ORM's memo of recent queries, which all its tables share. */
  readonly readMemo: ReadMemo;
  /** Chooses the cache entry for a finder's caller. */
  readonly entrySelector: EntrySelector<TableEntry>;
  /** Picks the reads to compare with SQL. Undefined unless `verify` or `shadow` is on. */
  readonly sampler: RandomSampler | undefined;
  /** The pivot entities of its many-to-many relations that are cached along with this table. */
  readonly pivots = new Set<EntityMetadata>();
  /** Whether any relation leads to or from this entity, so that a read can join it to another. */
  joinable = false;
  /** The names of the cached tables that relations connect with this one, at any depth and in either direction. */
  related: readonly string[] = [];
  readonly #invalidator: CacheInvalidator;
  /**
   * The tenant view for each set of filters, or undefined where a view is not possible. `FilterMemo` makes a separate
   * filters object for each schema and entry store, so the key tells those apart too.
   */
  readonly #viewPlacements = new WeakMap<EvaluatedFilters, EntryPlacement<TableEntry> | undefined>();

  constructor(host: CachedTableHost, meta: EntityMetadata, options: TableOptions, settings: CacheSettings) {
    super(host, meta, options, settings);
    this.entities = [meta];
    this.filtered = this.loadSpec.filtered;
    this.refusal = this.loadSpec.refusal;
    this.sessionReader = meta.view || meta.props.some((prop) => prop.formula) ? 'a view or formula' : undefined;
    this.callers = host.callers;
    this.readMemo = host.readMemo;
    this.entrySelector = new EntrySelector(host.callers, this);
    const share = settings.shadow ? 1 : settings.verify;
    this.sampler = share > 0 ? new RandomSampler(share) : undefined;
    this.#invalidator = host.invalidator;
  }

  /** The hot path: the snapshot for a finder, if a caller like this one has been given it and it is still fresh. */
  currentSnapshot(em: EntityManager | undefined): TableSnapshot | undefined {
    return this.entrySelector.known(em)?.fresh();
  }

  /**
   * The cache entry for a finder's caller, without evicting another. Undefined if an async filter must be awaited
   * first, or if the lookup must go to SQL.
   */
  entryNow(em: EntityManager | undefined): TableEntry | undefined {
    return (
      this.entrySelector.known(em) ?? tryWithoutWaiting(() => this.entrySelector.for(this.callers.resolve(em), 'look'))
    );
  }

  /**
   * The cache entry that EntityManager reads use: all bare rows of one schema. A `Bypass` if there is no room for it.
   */
  bareEntry(caches: CacheSet, emSchema: string | undefined, claim: AdmissionClaim): SnapshotEntry | Bypass {
    const schema = normalizeSchema(this.orm, this.loadSpec.rowSources, emSchema);
    const placement = this.placementOf({ schema, filters: NO_FILTERS, scoped: false });
    const slot = this.entrySelector.entryStoreIn(caches).slotFor(placement, claim);
    return slot instanceof Bypass ? slot : (slot.entry as SnapshotEntry);
  }

  refusalFor(em: EntityManager): Bypass | undefined {
    return isOwnManager(em) ? PART_OF_LOAD : this.loadSpec.rowRefusal;
  }

  placementFor({ schema: emSchema, filters, entryStore }: CallerVisibility<TableEntry>): EntryPlacement<TableEntry> {
    const isFiltered = filters.key !== '';
    if (this.loadSpec.relationFilters && (isFiltered || this.callers.hasFilters)) throw RELATION_FILTERS;
    if (isFiltered && !filtersRelationsUniformly(this.orm) && this.#filtersTargets(filters))
      throw RELATION_FILTERS_UNSUPPORTED;
    const schema = normalizeSchema(this.orm, this.loadSpec.sources, emSchema);
    const selection = this.#selectionOf(schema, filters);
    // A tenant view loads all tenants' rows, which an `onLoad` hook must not be shown.
    const view = isFiltered && !this.hasLoadHooks() && this.#viewPlacementFor(selection, entryStore);
    return view || this.placementOf(selection);
  }

  /** The placement of a snapshot that holds exactly the rows of `selection`. */
  placementOf(selection: RowSelection): EntryPlacement<TableEntry> {
    const make = (versions: VersionTracker) => new SnapshotLoader(this, selection, versions).entry;
    return { key: selectionKey(selection), kind: isCommonSelection(selection) ? 'pinned' : 'snapshot', make };
  }

  /** Forgets the cost of earlier reloads, so that a table that was written often is served from memory again. */
  resetThrottles(): void {
    for (const entry of this.entrySelector.all().filter(holdsRows)) entry.loader.throttle.reset();
  }

  /** The tables that a manual invalidation expires. Pivots are included, as the user can seldom name those. */
  get ownTableNames(): string[] {
    return [this.meta, ...this.pivots].flatMap(tableNamesOf);
  }

  /** Expires the table in every process. */
  invalidate(): Promise<void> {
    return this.#invalidator.invalidate(this.ownTableNames);
  }

  /** The load failures of the current scope's snapshots, for `health()`. */
  faults(): LoadFault[] {
    return this.entrySelector
      .inScope()
      .filter(holdsRows)
      .flatMap(({ loader }) => loader.fault() ?? []);
  }

  /** The failure of this table's version store, for `health()`. */
  storeFault(): FinderCacheError | undefined {
    const cause = this.callers.caches.setFor(currentScope())?.trackerFor(this.settings.store).fault;
    return cause === undefined ? undefined : storeError(this.settings.store, cause);
  }

  stats(): TableStats {
    const holding = this.entrySelector
      .inScope()
      .filter(holdsRows)
      .filter((entry) => entry.value);
    const last = holding.toSorted((a, b) => b.loadedAt - a.loadedAt).at(0);
    return {
      ...this.monitor.counts,
      rows: holding.reduce((sum, entry) => sum + (entry.value?.size ?? 0), 0),
      snapshots: holding.length,
      version: last?.version,
      age: last && this.database.clock.now() - last.loadedAt,
    };
  }

  #viewPlacementFor(
    selection: RowSelection,
    entryStore: EntryStore<TableEntry>,
  ): EntryPlacement<TableEntry> | undefined {
    const { schema, filters } = selection;
    if (this.#viewPlacements.has(filters)) return this.#viewPlacements.get(filters);
    const split = splitFilters(this, filters);
    const spec = split && {
      table: this,
      entryStore,
      selection,
      shared: this.#selectionOf(schema, split.shared),
      conditions: split.inMemory,
    };
    const placement =
      spec && ({ key: selectionKey(selection), kind: 'tenant-view', make: () => new TenantViewEntry(spec) } as const);
    this.#viewPlacements.set(filters, placement);
    return placement;
  }

  #selectionOf(schema: string | undefined, filters: EvaluatedFilters): RowSelection {
    // Where nothing sets the finders' rows apart from the bare rows, finders and the EntityManager share one snapshot.
    return { schema, filters, scoped: !this.unscoped || filters.key !== '' || this.hasLoadHooks() };
  }

  /** Whether the filters can hide the target of a to-one relation that a load follows. */
  #filtersTargets(filters: EvaluatedFilters): boolean {
    const targets = this.loadSpec.filtered.flatMap(({ relations }) =>
      relations.filter(isToOne).flatMap(relationTargetsOf),
    );
    return targets.some((target) => filtersCanHide(filters, target));
  }
}
