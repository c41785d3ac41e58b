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

/** What a finder reads in one ORM: the cached table, and the key by which it looks rows up. */
export interface FinderTarget {
  readonly table: CachedTable;
  readonly spec: KeySpec;
}

/** One kind of finder call, with an implementation for memory and one for SQL. See `lookup-kinds.ts`. */
export interface LookupKind<T> {
  /** The call as errors and mismatch reports show it, such as 'all()'. */
  readonly call: string;
  /** Whether this lookup needs the whole table in memory. */
  needs(spec: KeySpec): ReadExtent;
  /** Resolves to undefined if SQL must answer after all. */
  inMemory(
    target: FinderTarget,
    caller: Caller,
    givenKeys: readonly GivenKey[],
    snapshot: TableSnapshot,
  ): Promise<T | undefined>;
  inSql(target: FinderTarget, caller: SqlCaller, givenKeys: readonly GivenKey[]): Promise<T>;
  /** Splits an answer into lists of rows, for comparing memory with SQL: one list per key, or a single list. */
  lists(answer: T): MaybeAsync<readonly SharedRows[]>;
}

/** Returns the caller's snapshot, loading it if need be. If the read must go to SQL, counts that and returns why. */
export async function snapshotForCaller(
  table: CachedTable,
  caller: Caller,
  need: ReadExtent,
): Promise<TableSnapshot | Bypass> {
  let outcome: TableSnapshot | Bypass;
  try {
    const chosen = await table.entrySelector.choose(caller, 'read');
    const entry = chosen instanceof Bypass || need === 'whole' ? chosen : (chosen.loadObstacle() ?? chosen);
    outcome = entry instanceof Bypass ? entry : await entry.read(caller.transaction, need);
  } catch (caught) {
    outcome = bypassOrRethrow(caught);
  }
  if (outcome instanceof Bypass) table.monitor.bypassed(outcome);
  return outcome;
}
