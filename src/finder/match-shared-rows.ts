// Gives a query the very rows that lookups get, so that no entity is made for it.
import { isDeepStrictEqual } from 'node:util';
import { Bypass } from '../base/bypass.ts';
import { castKey } from '../base/column-types/codec.ts';
import { readKeyFields } from '../base/column-types/key-field.ts';
import type { RowData } from '../base/sql-types.ts';
import type { DriverRead } from '../extension/entity-manager/driver-read.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { SharedRows } from '../tables/snapshot/indexed-rows.ts';
import { snapshotOrBypass } from './lookup-kinds.ts';

function hasSameValues(row: RowData, other: RowData): boolean {
  for (const name in row) if (row[name] !== other[name] && !isDeepStrictEqual(row[name], other[name])) return false;
  return Object.keys(row).length === Object.keys(other).length;
}

/**
 * The finders' shared row for each of the driver's rows. The finders' snapshot may have been loaded at another time, so
 * its row counts only if every value is the same. Undefined if one is not, or if either kind of row has relations.
 */
export async function matchSharedRows(
  table: CachedTable,
  { options }: DriverRead,
  rows: readonly RowData[],
): Promise<SharedRows | undefined> {
  const { loadSpec, keys, callers, rowsMode } = table;
  const isEager = options.populate?.some(({ field }) => !field.endsWith(':ref'));
  if (rowsMode || isEager || loadSpec.populateTree.size > 0 || loadSpec.refusal) return undefined;
  // The query has its answer already, so it need not fail if this load does.
  const load = () => snapshotOrBypass(table, callers.resolve(options.em), undefined).catch(() => undefined);
  const snapshot = table.currentSnapshot(options.em) ?? (await load());
  if (snapshot instanceof Bypass || !snapshot?.whole) return undefined;
  const { whole } = snapshot;
  const spec = keys.forColumns(table.meta.primaryKeys);
  const index = await whole.indexInTurns(spec);
  // A join to a collection repeats rows, which `em.find` gives once.
  const matched = new Set<object>();
  for (const row of rows) {
    const cast = castKey(index.codecs, readKeyFields(spec.fields, row));
    const positions = typeof cast === 'symbol' ? [] : index.keys.get(cast);
    if (positions.length !== 1 || !hasSameValues(row, whole.data[positions[0]])) return undefined;
    matched.add(whole.sharedRow(positions[0]));
  }
  return Object.freeze([...matched]);
}
