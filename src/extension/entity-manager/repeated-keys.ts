// A view, or a table with no real primary key, can have several rows for one key. A join then repeats their owners, and
// MikroORM merges some rows, counts others once, and pages by the key. Such a read is left to the database.
import { Bypass } from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { type PausableWork, ROWS_PER_STEP, runInTurns, runToEnd } from '../../base/pausable-work.ts';
import type { RowData } from '../../base/sql-types.ts';
import { primaryKeyText } from '../../base/structural-key.ts';
import type { OrmInternal } from '../../mikro-orm/internals.ts';
import type { DriverRead } from './driver-read.ts';
import type { TableAlias } from './table-alias.ts';

export const REPEATED_KEY = new Bypass('populate', 'the read has a join, and a table with several rows for one key', {
  remedy: "Make the entity's primary key one that tells the rows apart",
});

function* hasRepeats(rows: readonly RowData[], keys: readonly string[]): PausableWork<boolean> {
  const seen = new Set<unknown>();
  for (const row of rows) {
    const value = keys.length === 1 ? row[keys[0]] : keys.map((name) => row[name]);
    const key = typeof value === 'object' ? primaryKeyText(value) : value;
    if (seen.has(key)) return true;
    if (seen.add(key).size % ROWS_PER_STEP === 0) yield;
  }
  return false;
}

/** Whether a snapshot has a repeated key. Its rows never change, so each snapshot is searched only once. */
const repeatsByRows = new WeakMap<readonly RowData[], MaybeAsync<boolean>>();

function repeatsKey({ meta, table, reader }: TableAlias): MaybeAsync<boolean> {
  const rows = table && reader.whole?.data;
  if (!rows) return false;
  const known = repeatsByRows.get(rows);
  if (known !== undefined) return known;
  const keep = <T extends MaybeAsync<boolean>>(verdict: T) => {
    repeatsByRows.set(rows, verdict);
    return verdict;
  };
  const work = hasRepeats(rows, meta.primaryKeys);
  return keep(rows.length <= ROWS_PER_STEP ? runToEnd(work) : runInTurns(work).then(keep));
}

/** Throws a `Bypass` if a query has joins and one of its tables repeats a key. Returns a promise for a large search. */
export function requireUniqueKeys(root: TableAlias, joined: readonly TableAlias[]): MaybeAsync<void> {
  if (joined.length === 0) return;
  for (const source of [root, ...joined]) {
    const repeats = repeatsKey(source);
    if (repeats instanceof Promise) return repeats.then(() => requireUniqueKeys(root, joined));
    if (repeats) throw REPEATED_KEY;
  }
}

/** Keeps the first row for each primary key, as MikroORM does for a query that has a join. */
export const mergeRowsByKey = ({ host, meta }: DriverRead, rows: RowData[]): RowData[] =>
  (host.orm.driver as OrmInternal).mergeJoinedResult(rows, meta, []);
