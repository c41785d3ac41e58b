// Gives a query the very rows that lookups get, so that no entity is made for it.
import { isDeepStrictEqual } from 'node:util';
import { Bypass } from '../base/bypass.ts';
import { castKey } from '../base/column-types/codec.ts';
import { type CodecLookup, readKeyFields } from '../base/column-types/key-field.ts';
import { pickAt, unique } from '../base/lists.ts';
import type { RowData } from '../base/sql-types.ts';
import type { DriverRead } from '../extension/entity-manager/driver-read.ts';
import { isToOne } from '../mikro-orm/metadata.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { freezeList } from '../tables/shared-rows/shared-list.ts';
import type { SharedRows } from '../tables/snapshot/indexed-rows.ts';
import { snapshotOrBypass } from './lookup-kinds.ts';

/** A query's result, as the finders' snapshot has it. */
export interface MatchedRows {
  readonly rows: SharedRows;
  /** One for each of the driver's rows. A join to a collection repeats those, whereas `rows` has each only once. */
  readonly data: readonly RowData[];
  readonly codecs: CodecLookup;
}

/** A cached Date may also carry its microseconds, which no entity shows. */
const isSameValue = (a: unknown, b: unknown) =>
  a === b || (a instanceof Date && b instanceof Date ? +a === +b : isDeepStrictEqual(a, b));

function hasSameValues(row: RowData, other: RowData): boolean {
  for (const name in row) if (!isSameValue(row[name], other[name])) return false;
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
): Promise<MatchedRows | undefined> {
  const { meta, loadSpec, keys, callers, rowsMode } = table;
  // MikroORM adds a hint of its own for each reference that a filter could hide.
  const populates = options.populate?.some(
    ({ field, filter }) => !filter || !meta.relations.some((prop) => isToOne(prop) && field === `${prop.name}:ref`),
  );
  if (rowsMode || populates || loadSpec.populateTree.size > 0 || loadSpec.refusal) return undefined;
  // The query has its answer already, so it need not fail if this load does.
  const load = () => snapshotOrBypass(table, callers.resolve(options.em), undefined).catch(() => undefined);
  const snapshot = table.currentSnapshot(options.em) ?? (await load());
  if (snapshot instanceof Bypass || !snapshot?.whole) return undefined;
  const { whole } = snapshot;
  const spec = keys.forColumns(meta.primaryKeys);
  const index = await whole.indexInTurns(spec);
  const positions: number[] = [];
  for (const row of rows) {
    const cast = castKey(index.codecs, readKeyFields(spec.fields, row));
    const held = typeof cast === 'symbol' ? [] : index.keys.get(cast);
    if (held.length !== 1 || !hasSameValues(row, whole.data[held[0]])) return undefined;
    positions.push(held[0]);
  }
  const shared = unique(positions).map((position) => whole.sharedRow(position));
  return { rows: freezeList(shared), data: pickAt(whole.data, positions), codecs: whole.codecs };
}
