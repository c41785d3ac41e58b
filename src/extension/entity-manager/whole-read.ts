import { Bypass, NOT_FRESH, refuseIf, TOO_SLOW, unlessBypass } from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { orInstead } from '../../base/patience.ts';
import { checkTogether, knownTogether, Validity } from '../../freshness/validity.ts';
import { readsReplicas } from '../../mikro-orm/replicas.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { CacheSet } from '../../tables/context/cache-set.ts';
import type { Snapshot } from '../../tables/snapshot/snapshot.ts';
import type { SnapshotKeeper } from '../../tables/snapshot-loader.ts';
import type { Fetched } from '../verification/currency.ts';

const UNLOADED = new Bypass('unavailable', 'the table could not be loaded', { passing: true });
const UNCONFIRMED = new Bypass('unavailable', 'its tables are not known to have been current together', {
  passing: true,
});
export const CHANGED = new Bypass('condition', 'a table has changed since it was loaded', { passing: true });

export const NEWER = new Bypass('condition', 'another part of the read has come from the database', { passing: true });

/** Where each of the two statements of a `findAndCount` was answered. */
interface Counting {
  rows?: 'memory' | 'sql';
  count?: 'memory' | 'sql';
  /** Has the database count. */
  again(): void;
}

/** A read that memory may answer, whatever its shape. */
export interface Admitted {
  readonly table: CachedTable;
  readonly caches: CacheSet;
  readonly transaction: object | undefined;
}

/** The snapshot that a read has of one table. */
export interface Pinned {
  readonly table: CachedTable;
  readonly keeper: SnapshotKeeper;
  /** Or why there is none. Absent until it has been checked or loaded. */
  snapshot: Snapshot | Bypass | undefined;
}

const refuseCheck = (all: readonly Validity[]) => all.map(({ holder }) => holder.refuseCheck()).find(Boolean);

/** Fails with `TOO_SLOW` where the primary keeps a caller waiting whose own query would go to a replica. */
export function unlessHanging<T>({ orm, database }: CachedTable, work: Promise<T>): Promise<T> {
  return readsReplicas(orm) ? orInstead(database.clock, work, () => Promise.reject(TOO_SLOW)) : work;
}

/**
 * One call of the application's, over all the statements that MikroORM makes of it. It keeps to one snapshot of each
 * table, and lets them be used only if they were current at one moment.
 */
export class WholeRead {
  /** Once it is set, the rest of the call goes to SQL. */
  refusal: Bypass | undefined = undefined;
  /** How many of its aliases have been given rows from memory. */
  readers = 0;
  /** Whether some statement of it has been answered with rows that belong with the snapshots. */
  served = false;
  /** Set for `findAndCount`. Its count is made beside its rows, and must not be older than they are. */
  counts: Counting | undefined = undefined;
  /** Whether the tables of all its populate hints have been pinned. */
  lookedAhead = false;
  readonly pinned: Pinned[] = [];
  /** Set by whoever will ask whether the rows that it took in rows mode are still the database's. */
  fetched: Fetched[] | undefined = undefined;
  readonly #validities: Validity[] = [];
  readonly #due: Pinned[] = [];
  #loading: Promise<unknown> | undefined = undefined;

  pin({ table, caches }: Admitted, schema: string | undefined): Pinned {
    const keeper = unlessBypass(table.bareKeeper(caches, schema, 'read'));
    for (const held of this.pinned) if (held.keeper === keeper) return held;
    const pinned: Pinned = { table, keeper, snapshot: undefined };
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
    const reloads = ({ table, keeper }: Pinned) => !table.byRows && !keeper.loaded;
    const wasted = due.some(reloads) ? refuseCheck(this.#validities) : undefined;
    const loads = due.map(async (pinned) => {
      const { table, keeper } = pinned;
      try {
        if (wasted && reloads(pinned)) throw wasted;
        this.#hold(pinned, await unlessHanging(table, keeper.read(transaction)));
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
    refuseIf(this.refusal);
    return knownTogether(this.#validities) ? undefined : this.#check(transaction, { anew: false });
  }

  /** As `confirm`, for a moment after an answer of the database's, which then belongs with the snapshots. */
  confirmAgain(): Promise<void> {
    return this.#check(undefined, { anew: true });
  }

  /** One of its statements has been answered, or is being sent. */
  answered(read: { readonly root?: unknown; readonly counting?: boolean }, source: 'memory' | 'sql'): void {
    this.served ||= source === 'memory';
    const { counts } = this;
    if (!counts || read.root) return;
    counts[read.counting ? 'count' : 'rows'] = source;
    if (counts.rows === 'sql' && counts.count === 'memory') counts.again();
  }

  #hold(pinned: Pinned, snapshot: Snapshot): void {
    const { keeper } = pinned;
    pinned.snapshot = snapshot;
    // In rows mode, each row is from a moment of its own, like those of an owner that is not cached.
    if (!snapshot.whole) return;
    // A load that a write overtook has no version to confirm.
    this.#validities.push((keeper.value === snapshot && keeper.validity) || new Validity(keeper, undefined));
  }

  async #check(transaction: object | undefined, options: { anew: boolean }): Promise<void> {
    const refusal = await this.#verdict([...this.#validities], transaction, options);
    this.refusal ??= refusal;
    refuseIf(this.refusal);
  }

  #verdict(all: readonly Validity[], transaction: object | undefined, options: { anew: boolean }) {
    if (all.some(({ version }) => version === undefined)) return UNCONFIRMED;
    const reluctance = refuseCheck(all);
    if (reluctance) return reluctance;
    const check = checkTogether(all, options);
    // The caller holds a connection, and the pool may have no other.
    if (transaction && all.some(({ holder }) => holder.versions.fingerprints)) return NOT_FRESH;
    if (check.overdue) return TOO_SLOW;
    const verdict = check.result.then((same) => {
      if (same === undefined) return UNCONFIRMED;
      return same ? undefined : CHANGED;
    });
    return orInstead(all[0].holder.versions.clock, verdict, () => TOO_SLOW);
  }
}
