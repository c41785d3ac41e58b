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

/** Records where each of the two statements of a `findAndCount` was answered. */
interface FindAndCountState {
  rows?: 'memory' | 'sql';
  count?: 'memory' | 'sql';
  /** Counts again in SQL, for when the rows came from SQL and the count from memory. */
  recount(): void;
}

/** Shows that a caller may read this table from memory. The shape of a read can still send it to SQL. */
export interface MemoryAccess {
  readonly table: CachedTable;
  readonly caches: CacheSet;
  readonly transaction: object | undefined;
}

/** The one snapshot of a table that all statements of an application call use. */
export interface PinnedSnapshot {
  readonly table: CachedTable;
  readonly schema: string | undefined;
  readonly entry: SnapshotEntry;
  /** The snapshot, or why there is none. Undefined until the table has been checked or loaded. */
  snapshot: TableSnapshot | Bypass | undefined;
}

const bypassForCheck = (all: readonly ValueValidity[]) => all.map(({ holder }) => holder.refuseCheck()).find(Boolean);

/**
 * Limits the wait for the primary if the ORM has replicas, as an uncached read would not have needed the primary.
 * Rejects with `REFRESH_TOO_SLOW`.
 */
export function withPrimaryTimeout<T>({ orm, database }: CachedTable, work: Promise<T>): Promise<T> {
  return readsFromReplicas(orm)
    ? withFallbackIfSlow(database.clock, work, () => Promise.reject(REFRESH_TOO_SLOW))
    : work;
}

/**
 * The state of one call by the application, such as `em.find`, across all the statements that MikroORM makes for it. It
 * pins one snapshot of each table, and allows their use only if all were current at the same moment.
 */
export class ApplicationCall {
  /** Once this is set, the rest of the call goes to SQL. */
  refusal: Bypass | undefined = undefined;
  /** How many table aliases in this call have been opened for reading from memory. */
  readerCount = 0;
  /** Whether a statement of this call has been answered with rows that are consistent with the pinned snapshots. */
  usedSnapshots = false;
  /** Set for `findAndCount`, whose count runs alongside its find and must not be older than the rows. */
  findAndCount: FindAndCountState | undefined = undefined;
  /** Whether the tables that the call's populate hints will need have been pinned. */
  lookedAhead = false;
  /** False once an answer has depended on more than the arguments, the filters and the snapshots. It is not kept. */
  repeatable = true;
  readonly pinned: PinnedSnapshot[] = [];
  /** Set by a replay, to collect the lookups in rows mode so that it can check their rows against the database. */
  fetched: RowsModeLookup[] | undefined = undefined;
  readonly #validities: ValueValidity[] = [];
  readonly #due: PinnedSnapshot[] = [];
  #loading: Promise<unknown> | undefined = undefined;

  /** Returns this call's snapshot of a table. If the table is not fresh, `load` fills the snapshot in later. */
  pin({ table, caches }: MemoryAccess, schema: string | undefined): PinnedSnapshot {
    const entry = valueOrThrowBypass(table.bareEntry(caches, schema, 'read'));
    for (const held of this.pinned) if (held.entry === entry) return held;
    const pinned: PinnedSnapshot = { table, schema, entry, snapshot: undefined };
    this.pinned.push(pinned);
    const fresh = entry.fresh();
    if (fresh) this.#hold(pinned, fresh);
    else this.#due.push(pinned);
    return pinned;
  }

  /** Checks or loads the pinned tables that are not fresh. Returns a promise only if there have been any. */
  load(transaction: object | undefined): MaybeAsync<unknown> {
    if (this.#due.length === 0) return this.#loading;
    const due = this.#due.splice(0);
    // Skip the reloads if the other tables may not be checked now, since the read would go to SQL anyway.
    const reloads = ({ table, entry }: PinnedSnapshot) => !table.rowsMode && !entry.loaded;
    const wasted = due.some(reloads) ? bypassForCheck(this.#validities) : undefined;
    const loads = due.map(async (pinned) => {
      const { table, entry } = pinned;
      try {
        if (wasted && reloads(pinned)) throw wasted;
        this.#hold(pinned, await withPrimaryTimeout(table, entry.read(transaction)));
      } catch (error) {
        if (!(error instanceof Bypass)) table.monitor.loadFailed(error, 'the read goes to SQL');
        pinned.snapshot = error instanceof Bypass ? error : UNLOADED;
      }
    });
    this.#loading = Promise.all([this.#loading, ...loads]);
    return this.#loading;
  }

  /** Whether `confirm` would pass without a check. */
  get confirmed(): boolean {
    return !this.refusal && knownCurrentTogether(this.#validities);
  }

  /** Throws a `Bypass` unless the snapshots were current together. Returns a promise only if that takes a check. */
  confirm(transaction: object | undefined): MaybeAsync<void> {
    throwIfBypass(this.refusal);
    return knownCurrentTogether(this.#validities) ? undefined : this.#check(transaction, { anew: false });
  }

  /** Like `confirm`, but always checks anew. If it passes, rows that SQL has just returned agree with the snapshots. */
  confirmAgain(): Promise<void> {
    return this.#check(undefined, { anew: true });
  }

  /** Records that a statement of this call was answered from memory, or is being sent. */
  noteAnswer(read: { readonly root?: unknown; readonly counting?: boolean }, source: 'memory' | 'sql'): void {
    this.usedSnapshots ||= source === 'memory';
    const { findAndCount } = this;
    if (!findAndCount || read.root) return;
    findAndCount[read.counting ? 'count' : 'rows'] = source;
    if (findAndCount.rows === 'sql' && findAndCount.count === 'memory') findAndCount.recount();
  }

  #hold(pinned: PinnedSnapshot, snapshot: TableSnapshot): void {
    const { entry } = pinned;
    pinned.snapshot = snapshot;
    // In rows mode each row is as of its own fetch, like a row of an uncached table, so there is nothing to confirm.
    if (!snapshot.whole) return;
    // If a write overtook the load, the snapshot was not installed and has no version that could be confirmed.
    this.#validities.push((entry.value === snapshot && entry.validity) || new ValueValidity(entry, undefined));
  }

  async #check(transaction: object | undefined, options: { anew: boolean }): Promise<void> {
    const refusal = await this.#bypassUnlessCurrent([...this.#validities], transaction, options);
    this.refusal ??= refusal;
    throwIfBypass(this.refusal);
  }

  #bypassUnlessCurrent(all: readonly ValueValidity[], transaction: object | undefined, options: { anew: boolean }) {
    if (all.some(({ version }) => version === undefined)) return UNCONFIRMED;
    const throttled = bypassForCheck(all);
    if (throttled) return throttled;
    const check = checkTogether(all, options);
    // A fingerprint check needs a second connection, which the pool may lack while the caller's transaction holds one.
    if (transaction && all.some(({ holder }) => holder.versions.fingerprints)) return NOT_FRESH_IN_TRANSACTION;
    if (check.overdue) return REFRESH_TOO_SLOW;
    const verdict = check.result.then((same) => {
      if (same === undefined) return UNCONFIRMED;
      return same ? undefined : TABLE_CHANGED;
    });
    return withFallbackIfSlow(all[0].holder.versions.clock, verdict, () => REFRESH_TOO_SLOW);
  }
}
