import { asBypass, Bypass } from '../base/bypass.ts';
import type { MaybeAsync } from '../base/maybe-async.ts';
import type { Need } from '../freshness/keeper.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { Caller } from '../tables/context/callers.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import type { SharedRows } from '../tables/snapshot/indexed-rows.ts';
import type { Sought } from '../tables/snapshot/key.ts';
import type { Snapshot } from '../tables/snapshot/snapshot.ts';
import type { SqlCaller } from './uncached.ts';

/** A finder's table and key in one ORM. */
export interface FinderKey {
  readonly table: CachedTable;
  readonly spec: KeySpec;
}

/** One kind of call to a finder, as memory answers it and as SQL does. */
export interface Reading<T> {
  /** Such as 'all()'. */
  readonly call: string;
  needs(spec: KeySpec): Need;
  /** Undefined if SQL must answer after all. */
  inMemory(by: FinderKey, caller: Caller, sought: readonly Sought[], snapshot: Snapshot): Promise<T | undefined>;
  inSql(by: FinderKey, caller: SqlCaller, sought: readonly Sought[]): Promise<T>;
  /** The rows of an answer, for comparing it: a list for each key, or one in all. */
  lists(answer: T): MaybeAsync<readonly SharedRows[]>;
}

/** The caller's snapshot, loaded if need be, or why the read must go to SQL. That has then been counted. */
export async function snapshotFor(table: CachedTable, caller: Caller, need: Need): Promise<Snapshot | Bypass> {
  let outcome: Snapshot | Bypass;
  try {
    const chosen = await table.keepers.choose(caller, 'read');
    const keeper = chosen instanceof Bypass || need === 'whole' ? chosen : (chosen.reluctance() ?? chosen);
    outcome = keeper instanceof Bypass ? keeper : await keeper.read(caller.transaction, need);
  } catch (caught) {
    outcome = asBypass(caught);
  }
  if (outcome instanceof Bypass) table.monitor.bypassed(outcome);
  return outcome;
}
