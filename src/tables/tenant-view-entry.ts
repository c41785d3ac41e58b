import { Bypass, valueOrThrowBypass } from '../base/bypass.ts';
import { tryWithoutWaiting } from '../base/maybe-async.ts';
import type { ReadExtent } from '../freshness/cache-entry.ts';
import type { AdmissionClaim, AdmissionSlot } from './context/admission-policy.ts';
import type { EntryPlacement, EntryStore } from './context/entry-store.ts';
import { DatabaseRowSource } from './database-row-source.ts';
import type { DeclaredTable } from './declared-table.ts';
import type { RowSelection } from './row-fetcher.ts';
import type { TableSnapshot } from './snapshot/table-snapshot.ts';
import { TenantViewRows } from './snapshot/tenant-view-rows.ts';
import { WholeSnapshot } from './snapshot/whole-snapshot.ts';
import type { SnapshotEntry } from './snapshot-loader.ts';
import { prepareViewIndexes, visiblePositions } from './visible-rows.ts';

/** The cache entry that a finder reads from: a snapshot for its caller, or a view of a snapshot that tenants share. */
export type TableEntry = SnapshotEntry | TenantViewEntry;

interface TenantViewSpec {
  readonly table: DeclaredTable & { placementOf(selection: RowSelection): EntryPlacement<TableEntry> };
  readonly entryStore: EntryStore<TableEntry>;
  /** The tenant's rows, as the database would be asked for them. */
  readonly selection: RowSelection;
  /** The rows that are held for all tenants. */
  readonly shared: RowSelection;
  /** The filter conditions that pick this tenant's rows from the shared ones. */
  readonly conditions: readonly object[];
}

/** Views can overlap. Together they may list this many rows, or as many as `maxSnapshots` snapshots if that is more. */
const MIN_VIEW_ROWS = 1_000_000;
const GONE = new Bypass('unavailable', 'the snapshot has been let go', { transient: true });

type Obtain = (entry: SnapshotEntry) => Promise<TableSnapshot>;

/**
 * The cache entry of one tenant, which picks the tenant's rows from a snapshot that all tenants share. If that is not
 * possible, as when the whole table is too large, it switches to a snapshot of the tenant's own.
 */
export class TenantViewEntry {
  readonly cost = 0;
  #shared: AdmissionSlot<SnapshotEntry> | undefined = undefined;
  #own: AdmissionSlot<SnapshotEntry> | undefined = undefined;
  /** Never reset, or each change to the table would cost two loads: the shared one, and then the tenant's. */
  #usesOwnSnapshot = false;
  #disposed = false;
  readonly #spec: TenantViewSpec;

  constructor(spec: TenantViewSpec) {
    this.#spec = spec;
  }

  get selection(): RowSelection {
    return this.#spec.selection;
  }

  /** The cache entry of the snapshot that the tenant's rows come from. */
  get backingEntry(): SnapshotEntry | undefined {
    return (this.#usesOwnSnapshot ? this.#own : this.#shared)?.entry;
  }

  /** The tenant's rows as they were last loaded, which may be out of date. */
  get value(): TableSnapshot | undefined {
    if (this.#usesOwnSnapshot) return this.#own?.entry?.value;
    const shared = this.#sharedEntryNow()?.value;
    return shared && this.#viewOf(shared);
  }

  get loaded(): boolean {
    if (this.#usesOwnSnapshot) return !!this.#own?.entry?.loaded;
    const entry = this.#sharedEntryNow();
    return !!entry?.loaded && !!this.#viewOf(entry.value as TableSnapshot);
  }

  fresh(): TableSnapshot | undefined {
    if (this.#usesOwnSnapshot) return this.#own?.use()?.fresh();
    const shared = this.#sharedEntryNow()?.fresh();
    return shared && (shared.tenantViews?.get(this) ?? this.#viewOf(shared));
  }

  loadObstacle(): Bypass | undefined {
    const entry = this.backingEntry;
    // A shared snapshot that is too large is no obstacle, as `read` then loads this tenant's own rows.
    return !this.#usesOwnSnapshot && entry?.loader.tooLarge ? undefined : entry?.loadObstacle();
  }

  read(transaction: object | undefined, extent?: ReadExtent): Promise<TableSnapshot> {
    return this.#obtain('read', (entry) => entry.read(transaction, extent));
  }

  warm(): Promise<TableSnapshot> {
    return this.#obtain('load', (entry) => entry.warm());
  }

  outdated(view: TableSnapshot): void {
    this.#own?.entry?.outdated(view);
    const entry = this.#shared?.entry;
    if (entry?.value?.tenantViews?.get(this) === view) entry.outdated(entry.value);
  }

  catalogChanged(): void {}

  dispose(): void {
    this.#disposed = true;
    this.#shared?.entry?.value?.tenantViews?.delete(this);
  }

  #sharedEntryNow(): SnapshotEntry | undefined {
    return this.#shared?.use() ?? tryWithoutWaiting(() => this.#takeShared('look'));
  }

  #takeShared(claim: AdmissionClaim): SnapshotEntry {
    this.#shared = this.#slotFor(this.#spec.shared, claim);
    return this.#shared.entry as SnapshotEntry;
  }

  #takeOwn(claim: AdmissionClaim): SnapshotEntry {
    this.#own = this.#slotFor(this.#spec.selection, claim);
    return this.#own.entry as SnapshotEntry;
  }

  #slotFor(selection: RowSelection, claim: AdmissionClaim): AdmissionSlot<SnapshotEntry> {
    const { table, entryStore } = this.#spec;
    if (this.#disposed) throw GONE;
    return valueOrThrowBypass(entryStore.slotFor(table.placementOf(selection), claim)) as AdmissionSlot<SnapshotEntry>;
  }

  async #obtain(claim: AdmissionClaim, obtain: Obtain): Promise<TableSnapshot> {
    const view = this.#usesOwnSnapshot ? undefined : await this.#fromShared(claim, obtain);
    return view ?? obtain(this.#takeOwn(claim));
  }

  async #fromShared(claim: AdmissionClaim, obtain: Obtain): Promise<TableSnapshot | undefined> {
    const entry = this.#takeShared(claim);
    if (entry.loader.tooLarge) return this.#switchToOwnSnapshot();
    entry.loader.expectTenantViews();
    try {
      const shared = (await obtain(entry)) as WholeSnapshot;
      if (!shared.tenantViews?.get(this))
        await prepareViewIndexes(this.#spec.table, shared.whole, this.#spec.conditions);
      return this.#viewOf(shared);
    } catch (caught) {
      if (caught instanceof Bypass && caught.reason === 'max-rows') return this.#switchToOwnSnapshot();
      if (caught instanceof Bypass) throw caught;
      // The failure may come from another tenant's row, or from the time that all rows take, so try this tenant's
      // alone.
      const own = await obtain(this.#takeOwn(claim));
      this.#switchToOwnSnapshot();
      return own;
    }
  }

  /** The tenant's view of a shared snapshot, made on first use. Undefined if the tenant needs its own snapshot. */
  #viewOf(snapshot: TableSnapshot): TableSnapshot | undefined {
    const { table, selection, conditions } = this.#spec;
    const shared = snapshot as WholeSnapshot;
    const { whole, tenantViews } = shared;
    const known = tenantViews?.get(this);
    if (known) return known;
    const positions = visiblePositions(table, whole, conditions);
    const room = Math.max(MIN_VIEW_ROWS, table.settings.maxSnapshots * whole.size) - (tenantViews?.rows ?? 0);
    if (!positions || positions.length > room) return this.#switchToOwnSnapshot();
    const view = new WholeSnapshot(new TenantViewRows(whole, positions), new DatabaseRowSource(table, selection, this));
    if (!this.#disposed) shared.addTenantView(this, view);
    return view;
  }

  #switchToOwnSnapshot(): undefined {
    this.#usesOwnSnapshot = true;
    return undefined;
  }
}
