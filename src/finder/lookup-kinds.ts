// The three things that a finder reads: rows by key, its list, and the whole table.

import { ROWS_PER_STATEMENT } from '../tables/reload-throttle.ts';
import type { IndexedRows, SharedRows } from '../tables/snapshot/indexed-rows.ts';
import type { LookupKind } from './finder-target.ts';
import { findInSql, listInSql, readAllInSql } from './sql-lookups.ts';

export const KEY_LOOKUP: LookupKind<SharedRows[]> = {
  call: 'find(?)',
  needs: (spec) => spec.compute && 'whole',
  async inMemory({ table, spec }, caller, sought, snapshot) {
    // A lookup that is compared has left the hot path, whose answer is still the one to compare.
    const repeated = sought.length === 1 && snapshot.hitMemos[spec.id]?.found.get(sought[0].key, spec.names);
    if (repeated) {
      table.monitor.hit();
      return [[await repeated]];
    }
    // SQL would find them all in one statement.
    if (!spec.compute) table.monitor.extraSavings -= (sought.length - 1) * (1 - 1 / ROWS_PER_STATEMENT);
    const found = await snapshot.find(spec, sought, caller.transaction);
    if (!snapshot.overtaken || sought.length === 1) return found;
    // One key has found a new row, so the others must not give old ones.
    const newer = table.entryNow(caller.em)?.fresh();
    return newer && sought.map((one, i) => newer.peek(spec, one) ?? found[i]);
  },
  inSql: ({ table, spec }, caller, sought) => findInSql(table, spec, caller, sought),
  lists: (found) => found,
};

export const LIST_LOOKUP: LookupKind<SharedRows> = {
  call: 'all()',
  needs: () => 'whole',
  async inMemory({ table, spec }, _caller, _sought, { whole }) {
    table.monitor.hit();
    return whole?.sharedList(spec.subset);
  },
  inSql: ({ table, spec }, caller) => listInSql(table, spec, caller),
  lists: (rows) => [rows],
};

export const TABLE_LOOKUP: LookupKind<IndexedRows> = {
  call: 'snapshot()',
  needs: () => 'whole',
  inMemory: async (_by, _caller, _sought, { whole }) => whole,
  inSql: ({ table }, caller) => readAllInSql(table, caller),
  lists: async (rows) => [await rows.sharedList(undefined)],
};
