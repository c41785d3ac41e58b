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

/** What a finder reads from: a snapshot of its caller's own, or its portion of one that many share. */
export type TableEntry = SnapshotEntry | TenantViewEntry;

export interface TenantViewSpec {
  readonly table: DeclaredTable & { placeOf(selection: RowSelection): EntryPlacement<TableEntry> };
  readonly shelf: EntryStore<TableEntry>;
  /** The caller's rows, as the database would be asked for them. */
  readonly selection: RowSelection;
  /** The rows that are held for all callers, and what picks this one's from them. */
  readonly shared: RowSelection;
  readonly conditions: readonly object[];
}

/** Portions can overlap. Together they may list this many rows, or as many as `maxSnapshots` snapshots would hold. */
const MIN_VIEW_ROWS = 1_000_000;
const GONE = new Bypass('unavailable', 'the snapshot has been let go', { transient: true });

type Obtain = (keeper: SnapshotEntry) => Promise<TableSnapshot>;

/** Gives one tenant its rows from the snapshot that all tenants share. Where that fails, it gets one of its own. */
export class TenantViewEntry {
  readonly cost = 0;
  #shared: AdmissionSlot<SnapshotEntry> | undefined = undefined;
  #own: AdmissionSlot<SnapshotEntry> | undefined = undefined;
  /** For good, or each change would cost it two loads. */
  #usesOwnSnapshot = false;
  #disposed = false;
  readonly #spec: TenantViewSpec;

  constructor(parts: TenantViewSpec) {
    this.#spec = parts;
  }

  get selection(): RowSelection {
    return this.#spec.selection;
  }

  /** The keeper of the snapshot that its rows are taken from. */
  get backingEntry(): SnapshotEntry | undefined {
    return (this.#usesOwnSnapshot ? this.#own : this.#shared)?.entry;
  }

  get loaded(): boolean {
    if (this.#usesOwnSnapshot) return !!this.#own?.entry?.loaded;
    const keeper = this.#sharedEntryNow();
    return !!keeper?.loaded && !!this.#viewOf(keeper.value as TableSnapshot);
  }

  fresh(): TableSnapshot | undefined {
    if (this.#usesOwnSnapshot) return this.#own?.use()?.fresh();
    const shared = this.#sharedEntryNow()?.fresh();
    return shared && (shared.tenantViews?.get(this) ?? this.#viewOf(shared));
  }

  loadObstacle(): Bypass | undefined {
    const keeper = this.backingEntry;
    // Where all tenants' rows are too many, `read` goes on to this one's own.
    return !this.#usesOwnSnapshot && keeper?.loader.tooLarge ? undefined : keeper?.loadObstacle();
  }

  read(transaction: object | undefined, need?: ReadExtent): Promise<TableSnapshot> {
    return this.#obtain('read', (keeper) => keeper.read(transaction, need));
  }

  warm(): Promise<TableSnapshot> {
    return this.#obtain('load', (keeper) => keeper.warm());
  }

  outdated(portion: TableSnapshot): void {
    const keeper = this.#shared?.entry;
    if (keeper?.value?.tenantViews?.get(this) === portion) keeper.outdated(keeper.value);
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
    const { table, shelf } = this.#spec;
    if (this.#disposed) throw GONE;
    return valueOrThrowBypass(shelf.slotFor(table.placeOf(selection), claim)) as AdmissionSlot<SnapshotEntry>;
  }

  async #obtain(claim: AdmissionClaim, obtain: Obtain): Promise<TableSnapshot> {
    const portion = this.#usesOwnSnapshot ? undefined : await this.#fromShared(claim, obtain);
    return portion ?? obtain(this.#takeOwn(claim));
  }

  async #fromShared(claim: AdmissionClaim, obtain: Obtain): Promise<TableSnapshot | undefined> {
    const keeper = this.#takeShared(claim);
    if (keeper.loader.tooLarge) return this.#switchToOwnSnapshot();
    keeper.loader.expectTenantViews();
    try {
      const shared = (await obtain(keeper)) as WholeSnapshot;
      if (!shared.tenantViews?.get(this))
        await prepareViewIndexes(this.#spec.table, shared.whole, this.#spec.conditions);
      return this.#viewOf(shared);
    } catch (caught) {
      if (caught instanceof Bypass && caught.reason === 'max-rows') return this.#switchToOwnSnapshot();
      if (caught instanceof Bypass) throw caught;
      // The fault may lie in another tenant's row, or in the time that all of them take.
      const own = await obtain(this.#takeOwn(claim));
      this.#switchToOwnSnapshot();
      return own;
    }
  }

  #viewOf(snapshot: TableSnapshot): TableSnapshot | undefined {
    const { table, selection, conditions } = this.#spec;
    const shared = snapshot as WholeSnapshot;
    const { whole, tenantViews: portions } = shared;
    const known = portions?.get(this);
    if (known) return known;
    const positions = visiblePositions(table, whole, conditions);
    const room = Math.max(MIN_VIEW_ROWS, table.settings.maxSnapshots * whole.size) - (portions?.rows ?? 0);
    if (!positions || positions.length > room) return this.#switchToOwnSnapshot();
    const portion = new WholeSnapshot(
      new TenantViewRows(whole, positions),
      new DatabaseRowSource(table, selection, this),
    );
    if (!this.#disposed) shared.addTenantView(this, portion);
    return portion;
  }

  #switchToOwnSnapshot(): undefined {
    this.#usesOwnSnapshot = true;
    return undefined;
  }
}
