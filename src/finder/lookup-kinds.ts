// The three kinds of lookup that a finder makes: rows by key, the list for `all()`, and the table for `snapshot()`.
import { Bypass, bypassOrRethrow } from '../base/bypass.ts';
import type { MaybeAsync } from '../base/maybe-async.ts';
import type { ReadExtent } from '../freshness/cache-entry.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { Caller } from '../tables/context/caller-gate.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { ROWS_PER_STATEMENT } from '../tables/reload-throttle.ts';
import type { IndexedRows, SharedRows } from '../tables/snapshot/indexed-rows.ts';
import type { GivenKey } from '../tables/snapshot/lookup-keys.ts';
import type { TableSnapshot } from '../tables/snapshot/table-snapshot.ts';
import { findInSql, listInSql, readAllInSql, type SqlCaller } from './sql-lookups.ts';

/** What a finder reads in one ORM: the cached table, and the key by which it looks rows up. */
export interface FinderTarget {
  readonly table: CachedTable;
  readonly spec: KeySpec;
}

/** One kind of finder call, with an implementation for memory and one for SQL. */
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

/** Returns the caller's snapshot, loading it if need be, or the reason why the caller may have none. */
export async function snapshotOrBypass(
  table: CachedTable,
  caller: Caller,
  need: ReadExtent,
): Promise<TableSnapshot | Bypass> {
  try {
    const chosen = await table.entrySelector.choose(caller, 'read');
    const entry = chosen instanceof Bypass || need === 'whole' ? chosen : (chosen.loadObstacle() ?? chosen);
    return entry instanceof Bypass ? entry : await entry.read(caller.transaction, need);
  } catch (caught) {
    return bypassOrRethrow(caught);
  }
}

/** As `snapshotOrBypass`, for a lookup that then goes to SQL, which is counted. */
export async function snapshotForCaller(
  table: CachedTable,
  caller: Caller,
  need: ReadExtent,
): Promise<TableSnapshot | Bypass> {
  const outcome = await snapshotOrBypass(table, caller, need);
  if (outcome instanceof Bypass) table.monitor.bypassed(outcome);
  return outcome;
}

/** SQL would find several keys in one statement, so the reload throttle must not credit one statement per key. */
export function creditOneStatement({ table, spec }: FinderTarget, keys: number): void {
  if (!spec.compute) table.monitor.extraSavings -= (keys - 1) * (1 - 1 / ROWS_PER_STATEMENT);
}

export const KEY_LOOKUP: LookupKind<SharedRows[]> = {
  call: 'find(?)',
  needs: (spec) => spec.compute && 'whole',
  async inMemory({ table, spec }, caller, givenKeys, snapshot) {
    // A lookup that is sampled for verification skips the hot path. Give the hot path's answer anyway, since that is
    // the one that other callers get, and so the one to verify.
    const repeated = givenKeys.length === 1 && snapshot.hitMemos[spec.id]?.found.get(givenKeys[0].key, spec.names);
    if (repeated) {
      table.monitor.hit();
      return [[await repeated]];
    }
    creditOneStatement({ table, spec }, givenKeys.length);
    const found = await snapshot.find(spec, givenKeys, caller.transaction);
    if (!snapshot.overtaken || givenKeys.length === 1) return found;
    // A miss has found a row that is newer than the snapshot, so the other keys must use the reloaded table too.
    const newer = table.entryNow(caller.em)?.fresh();
    return newer && givenKeys.map((one, i) => newer.peek(spec, one) ?? found[i]);
  },
  inSql: ({ table, spec }, caller, givenKeys) => findInSql(table, spec, caller, givenKeys),
  lists: (found) => found,
};

export const LIST_LOOKUP: LookupKind<SharedRows> = {
  call: 'all()',
  needs: () => 'whole',
  async inMemory({ table, spec }, _caller, _givenKeys, { whole }) {
    table.monitor.hit();
    return whole?.sharedList(spec.subset);
  },
  inSql: ({ table, spec }, caller) => listInSql(table, spec, caller),
  lists: (rows) => [rows],
};

export const TABLE_LOOKUP: LookupKind<IndexedRows> = {
  call: 'snapshot()',
  needs: () => 'whole',
  inMemory: async (_target, _caller, _givenKeys, { whole }) => whole,
  inSql: ({ table }, caller) => readAllInSql(table, caller),
  lists: async (rows) => [await rows.sharedList(undefined)],
};
