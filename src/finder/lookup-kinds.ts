// The three kinds of lookup that a finder makes: rows by key, the list for `all()`, and the table for `snapshot()`.

import { ROWS_PER_STATEMENT } from '../tables/reload-throttle.ts';
import type { IndexedRows, SharedRows } from '../tables/snapshot/indexed-rows.ts';
import type { LookupKind } from './finder-target.ts';
import { findInSql, listInSql, readAllInSql } from './sql-lookups.ts';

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
    // SQL would find all these keys in one statement, so the reload throttle must not credit one statement per key.
    if (!spec.compute) table.monitor.extraSavings -= (givenKeys.length - 1) * (1 - 1 / ROWS_PER_STATEMENT);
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
