import { Bypass, bypassOrRethrow } from '../base/bypass.ts';
import type { MaybeAsync } from '../base/maybe-async.ts';
import type { ReadExtent } from '../freshness/cache-entry.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { Caller } from '../tables/context/caller-gate.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import type { SharedRows } from '../tables/snapshot/indexed-rows.ts';
import type { GivenKey } from '../tables/snapshot/lookup-keys.ts';
import type { TableSnapshot } from '../tables/snapshot/table-snapshot.ts';
import type { SqlCaller } from './sql-lookups.ts';

/** A finder's table and key in one ORM. */
export interface FinderTarget {
  readonly table: CachedTable;
  readonly spec: KeySpec;
}

/** One kind of call to a finder, as memory answers it and as SQL does. */
export interface LookupKind<T> {
  /** Such as 'all()'. */
  readonly call: string;
  needs(spec: KeySpec): ReadExtent;
  /** Undefined if SQL must answer after all. */
  inMemory(
    by: FinderTarget,
    caller: Caller,
    sought: readonly GivenKey[],
    snapshot: TableSnapshot,
  ): Promise<T | undefined>;
  inSql(by: FinderTarget, caller: SqlCaller, sought: readonly GivenKey[]): Promise<T>;
  /** The rows of an answer, for comparing it: a list for each key, or one in all. */
  lists(answer: T): MaybeAsync<readonly SharedRows[]>;
}

/** The caller's snapshot, loaded if need be, or why the read must go to SQL. That has then been counted. */
export async function snapshotForCaller(
  table: CachedTable,
  caller: Caller,
  need: ReadExtent,
): Promise<TableSnapshot | Bypass> {
  let outcome: TableSnapshot | Bypass;
  try {
    const chosen = await table.entrySelector.choose(caller, 'read');
    const keeper = chosen instanceof Bypass || need === 'whole' ? chosen : (chosen.loadObstacle() ?? chosen);
    outcome = keeper instanceof Bypass ? keeper : await keeper.read(caller.transaction, need);
  } catch (caught) {
    outcome = bypassOrRethrow(caught);
  }
  if (outcome instanceof Bypass) table.monitor.bypassed(outcome);
  return outcome;
}
