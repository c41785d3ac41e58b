import { withFallbackIfSlow } from '../../base/bounded-wait.ts';
import {
  Bypass,
  NOT_FRESH_IN_TRANSACTION,
  REFRESH_TOO_SLOW,
  throwIfBypass,
  valueOrThrowBypass,
} from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { checkTogether, knownCurrentTogether, ValueValidity } from '../../freshness/validity.ts';
import { readsFromReplicas } from '../../mikro-orm/replicas.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { CacheSet } from '../../tables/context/cache-set.ts';
import type { TableSnapshot } from '../../tables/snapshot/table-snapshot.ts';
import type { SnapshotEntry } from '../../tables/snapshot-loader.ts';
import type { RowsModeLookup } from '../verification/staleness-checks.ts';

const UNLOADED = new Bypass('unavailable', 'the table could not be loaded', { transient: true });
const UNCONFIRMED = new Bypass('unavailable', 'its tables are not known to have been current together', {
  transient: true,
});
export const TABLE_CHANGED = new Bypass('condition', 'a table has changed since it was loaded', { transient: true });

export const PARTLY_FROM_SQL = new Bypass('condition', 'another part of the read has come from the database', {
  transient: true,
});

/** Where each of the two statements of a `findAndCount` was answered. */
interface FindAndCountState {
  rows?: 'memory' | 'sql';
  count?: 'memory' | 'sql';
  /** Has the database count. */
  recount(): void;
}

/** A read that memory may answer, whatever its shape. */
export interface MemoryAccess {
  readonly table: CachedTable;
  readonly caches: CacheSet;
  readonly transaction: object | undefined;
}

/** The snapshot that a read has of one table. */
export interface PinnedSnapshot {
  readonly table: CachedTable;
  readonly entry: SnapshotEntry;
  /** Or why there is none. Absent until it has been checked or loaded. */
  snapshot: TableSnapshot | Bypass | undefined;
}

const bypassForCheck = (all: readonly ValueValidity[]) => all.map(({ holder }) => holder.refuseCheck()).find(Boolean);

/** Fails with `TOO_SLOW` where the primary keeps a caller waiting whose own query would go to a replica. */
export function withPrimaryTimeout<T>({ orm, database }: CachedTable, work: Promise<T>): Promise<T> {
  return readsFromReplicas(orm)
    ? withFallbackIfSlow(database.clock, work, () => Promise.reject(REFRESH_TOO_SLOW))
    : work;
}

/**
 * One call of the application's, over all the statements that MikroORM makes of it. It keeps to one snapshot of each
 * table, and lets them be used only if they were current at one moment.
 */
export class ApplicationCall {
  /** Once it is set, the rest of the call goes to SQL. */
  refusal: Bypass | undefined = undefined;
  /** How many of its aliases have been given rows from memory. */
  readerCount = 0;
  /** Whether some statement of it has been answered with rows that belong with the snapshots. */
  usedSnapshots = false;
  /** Set for `findAndCount`. Its count is made beside its rows, and must not be older than they are. */
  findAndCount: FindAndCountState | undefined = undefined;
  /** Whether the tables of all its populate hints have been pinned. */
  lookedAhead = false;
  readonly pinned: PinnedSnapshot[] = [];
  /** Set by whoever will ask whether the rows that it took in rows mode are still the database's. */
  fetched: RowsModeLookup[] | undefined = undefined;
  readonly #validities: ValueValidity[] = [];
  readonly #due: PinnedSnapshot[] = [];
  #loading: Promise<unknown> | undefined = undefined;

  pin({ table, caches }: MemoryAccess, schema: string | undefined): PinnedSnapshot {
    const keeper = valueOrThrowBypass(table.bareEntry(caches, schema, 'read'));
    for (const held of this.pinned) if (held.entry === keeper) return held;
    const pinned: PinnedSnapshot = { table, entry: keeper, snapshot: undefined };
    this.pinned.push(pinned);
    const fresh = keeper.fresh();
    if (fresh) this.#hold(pinned, fresh);
    else this.#due.push(pinned);
    return pinned;
  }

  /** Checks or loads the pinned tables that are due. A promise only if there have been any. */
  load(transaction: object | undefined): MaybeAsync<unknown> {
    if (this.#due.length === 0) return this.#loading;
    const due = this.#due.splice(0);
    // A reload is wasted if the others may not be checked with it.
    const reloads = ({ table, entry: keeper }: PinnedSnapshot) => !table.rowsMode && !keeper.loaded;
    const wasted = due.some(reloads) ? bypassForCheck(this.#validities) : undefined;
    const loads = due.map(async (pinned) => {
      const { table, entry: keeper } = pinned;
      try {
        if (wasted && reloads(pinned)) throw wasted;
        this.#hold(pinned, await withPrimaryTimeout(table, keeper.read(transaction)));
      } catch (error) {
        if (!(error instanceof Bypass)) table.monitor.loadFailed(error, 'the read goes to SQL');
        pinned.snapshot = error instanceof Bypass ? error : UNLOADED;
      }
    });
    this.#loading = Promise.all([this.#loading, ...loads]);
    return this.#loading;
  }

  /** Throws a `Bypass` unless the snapshots were current together. A promise only if that must be asked. */
  confirm(transaction: object | undefined): MaybeAsync<void> {
    throwIfBypass(this.refusal);
    return knownCurrentTogether(this.#validities) ? undefined : this.#check(transaction, { anew: false });
  }

  /** As `confirm`, for a moment after an answer of the database's, which then belongs with the snapshots. */
  confirmAgain(): Promise<void> {
    return this.#check(undefined, { anew: true });
  }

  /** One of its statements has been answered, or is being sent. */
  noteAnswer(read: { readonly root?: unknown; readonly counting?: boolean }, source: 'memory' | 'sql'): void {
    this.usedSnapshots ||= source === 'memory';
    const { findAndCount: counts } = this;
    if (!counts || read.root) return;
    counts[read.counting ? 'count' : 'rows'] = source;
    if (counts.rows === 'sql' && counts.count === 'memory') counts.recount();
  }

  #hold(pinned: PinnedSnapshot, snapshot: TableSnapshot): void {
    const { entry: keeper } = pinned;
    pinned.snapshot = snapshot;
    // In rows mode, each row is from a moment of its own, like those of an owner that is not cached.
    if (!snapshot.whole) return;
    // A load that a write overtook has no version to confirm.
    this.#validities.push((keeper.value === snapshot && keeper.validity) || new ValueValidity(keeper, undefined));
  }

  async #check(transaction: object | undefined, options: { anew: boolean }): Promise<void> {
    const refusal = await this.#verdict([...this.#validities], transaction, options);
    this.refusal ??= refusal;
    throwIfBypass(this.refusal);
  }

  #verdict(all: readonly ValueValidity[], transaction: object | undefined, options: { anew: boolean }) {
    if (all.some(({ version }) => version === undefined)) return UNCONFIRMED;
    const reluctance = bypassForCheck(all);
    if (reluctance) return reluctance;
    const check = checkTogether(all, options);
    // The caller holds a connection, and the pool may have no other.
    if (transaction && all.some(({ holder }) => holder.versions.fingerprints)) return NOT_FRESH_IN_TRANSACTION;
    if (check.overdue) return REFRESH_TOO_SLOW;
    const verdict = check.result.then((same) => {
      if (same === undefined) return UNCONFIRMED;
      return same ? undefined : TABLE_CHANGED;
    });
    return withFallbackIfSlow(all[0].holder.versions.clock, verdict, () => REFRESH_TOO_SLOW);
  }
}
