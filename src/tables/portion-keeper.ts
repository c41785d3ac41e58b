import { Bypass, unlessBypass } from '../base/bypass.ts';
import { atOnce } from '../base/maybe-async.ts';
import type { Need } from '../freshness/keeper.ts';
import type { Claim, Seat } from './context/seating.ts';
import type { Place, Shelf } from './context/shelf.ts';
import type { DeclaredTable } from './declared-table.ts';
import type { Selection } from './fetcher.ts';
import { preparePortions, visiblePositions } from './portion.ts';
import { PortionRows } from './snapshot/portion-rows.ts';
import type { Snapshot } from './snapshot/snapshot.ts';
import { WholeSnapshot } from './snapshot/whole-snapshot.ts';
import type { SnapshotKeeper } from './snapshot-loader.ts';
import { TableSource } from './table-source.ts';

/** What a finder reads from: a snapshot of its caller's own, or its portion of one that many share. */
export type TableKeeper = SnapshotKeeper | PortionKeeper;

export interface Portioning {
  readonly table: DeclaredTable & { placeOf(selection: Selection): Place<TableKeeper> };
  readonly shelf: Shelf<TableKeeper>;
  /** The caller's rows, as the database would be asked for them. */
  readonly selection: Selection;
  /** The rows that are held for all callers, and what picks this one's from them. */
  readonly shared: Selection;
  readonly conditions: readonly object[];
}

/** Portions can overlap. Together they may list this many rows, or as many as `maxSnapshots` snapshots would hold. */
const MIN_ROOM = 1_000_000;
const GONE = new Bypass('unavailable', 'the snapshot has been let go', { passing: true });

type Obtain = (keeper: SnapshotKeeper) => Promise<Snapshot>;

/** Gives one tenant its rows from the snapshot that all tenants share. Where that fails, it gets one of its own. */
export class PortionKeeper {
  readonly cost = 0;
  #shared: Seat<SnapshotKeeper> | undefined = undefined;
  #own: Seat<SnapshotKeeper> | undefined = undefined;
  /** For good, or each change would cost it two loads. */
  #apart = false;
  #disposed = false;
  readonly #parts: Portioning;

  constructor(parts: Portioning) {
    this.#parts = parts;
  }

  get selection(): Selection {
    return this.#parts.selection;
  }

  /** The keeper of the snapshot that its rows are taken from. */
  get holder(): SnapshotKeeper | undefined {
    return (this.#apart ? this.#own : this.#shared)?.keeper;
  }

  get loaded(): boolean {
    if (this.#apart) return !!this.#own?.keeper?.loaded;
    const keeper = this.#sharedAtHand();
    return !!keeper?.loaded && !!this.#portionOf(keeper.value as Snapshot);
  }

  fresh(): Snapshot | undefined {
    if (this.#apart) return this.#own?.use()?.fresh();
    const shared = this.#sharedAtHand()?.fresh();
    return shared && (shared.portions?.get(this) ?? this.#portionOf(shared));
  }

  reluctance(): Bypass | undefined {
    const keeper = this.holder;
    // Where all tenants' rows are too many, `read` goes on to this one's own.
    return !this.#apart && keeper?.loader.tooLarge ? undefined : keeper?.reluctance();
  }

  read(transaction: object | undefined, need?: Need): Promise<Snapshot> {
    return this.#obtain('read', (keeper) => keeper.read(transaction, need));
  }

  warm(): Promise<Snapshot> {
    return this.#obtain('load', (keeper) => keeper.warm());
  }

  outdated(portion: Snapshot): void {
    const keeper = this.#shared?.keeper;
    if (keeper?.value?.portions?.get(this) === portion) keeper.outdated(keeper.value);
  }

  catalogChanged(): void {}

  dispose(): void {
    this.#disposed = true;
    this.#shared?.keeper?.value?.portions?.delete(this);
  }

  #sharedAtHand(): SnapshotKeeper | undefined {
    return this.#shared?.use() ?? atOnce(() => this.#takeShared('look'));
  }

  #takeShared(claim: Claim): SnapshotKeeper {
    this.#shared = this.#seat(this.#parts.shared, claim);
    return this.#shared.keeper as SnapshotKeeper;
  }

  #takeOwn(claim: Claim): SnapshotKeeper {
    this.#own = this.#seat(this.#parts.selection, claim);
    return this.#own.keeper as SnapshotKeeper;
  }

  #seat(selection: Selection, claim: Claim): Seat<SnapshotKeeper> {
    const { table, shelf } = this.#parts;
    if (this.#disposed) throw GONE;
    return unlessBypass(shelf.seat(table.placeOf(selection), claim)) as Seat<SnapshotKeeper>;
  }

  async #obtain(claim: Claim, obtain: Obtain): Promise<Snapshot> {
    const portion = this.#apart ? undefined : await this.#fromShared(claim, obtain);
    return portion ?? obtain(this.#takeOwn(claim));
  }

  async #fromShared(claim: Claim, obtain: Obtain): Promise<Snapshot | undefined> {
    const keeper = this.#takeShared(claim);
    if (keeper.loader.tooLarge) return this.#leave();
    keeper.loader.nextIsForTenants();
    try {
      const shared = (await obtain(keeper)) as WholeSnapshot;
      if (!shared.portions?.get(this)) await preparePortions(this.#parts.table, shared.whole, this.#parts.conditions);
      return this.#portionOf(shared);
    } catch (caught) {
      if (caught instanceof Bypass && caught.reason === 'max-rows') return this.#leave();
      if (caught instanceof Bypass) throw caught;
      // The fault may lie in another tenant's row, or in the time that all of them take.
      const own = await obtain(this.#takeOwn(claim));
      this.#leave();
      return own;
    }
  }

  #portionOf(snapshot: Snapshot): Snapshot | undefined {
    const { table, selection, conditions } = this.#parts;
    const shared = snapshot as WholeSnapshot;
    const { whole, portions } = shared;
    const known = portions?.get(this);
    if (known) return known;
    const positions = visiblePositions(table, whole, conditions);
    const room = Math.max(MIN_ROOM, table.settings.maxSnapshots * whole.size) - (portions?.rows ?? 0);
    if (!positions || positions.length > room) return this.#leave();
    const portion = new WholeSnapshot(new PortionRows(whole, positions), new TableSource(table, selection, this));
    if (!this.#disposed) shared.addPortion(this, portion);
    return portion;
  }

  #leave(): undefined {
    this.#apart = true;
    return undefined;
  }
}
