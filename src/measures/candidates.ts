// Whose rows a search by a measure must add up. A planner cannot tell how many owners a subquery will give.
import { joined, SelectList, Sql, sql } from '../base/sql-text.ts';
import { isPlain } from '../base/structural.ts';
import type { Reading } from '../mikro-orm/reading.ts';
import { keyColumnsOf, selectionOf } from '../mikro-orm/selection.ts';
import { distinctKeys, type OwnerKey, type Owners } from './owners.ts';

/** Up to this many owners are named by their keys. */
const MAX_LISTED = 1000;
/** With more than one owner in this many, adding up everyone's rows is quicker than choosing. */
const ONE_IN = 4;

/** The owners that meet the part of a condition that has no measure in it. */
export interface Candidates {
  /** Their keys, to stand inside `in (...)`. Undefined if all rows may as well be added up. */
  readonly among: Sql | undefined;
  /** Set if `among` is a list, with these keys. An owner that is not on it gets no values. */
  readonly listed?: readonly unknown[];
}

function givenKeys({ meta }: Owners, where: unknown): unknown[] {
  if (!isPlain(where)) return [where].flat();
  const test = where[meta.primaryKeys[0]];
  return [isPlain(test) ? (test.$in ?? test.$eq) : test].flat();
}

/** The keys to which a condition plainly confines itself, if they are few. */
export function keysNamedBy(owners: Owners, where: unknown): OwnerKey[] | undefined {
  const given = givenKeys(owners, where);
  const isKey = (key: unknown) => typeof key === 'number' || typeof key === 'string' || typeof key === 'bigint';
  if (!owners.plainType || given.length > MAX_LISTED || !given.every(isKey)) return undefined;
  const keys = given.map((key) => owners.keyOf(key));
  // The database may read more into a key that is none here.
  return keys.every(({ values }) => values) ? distinctKeys(keys) : undefined;
}

function listOf(owners: Owners, keys: readonly OwnerKey[]): Candidates {
  const literals = keys.flatMap(({ values }) => owners.literals(values as unknown[]));
  return { among: keys.length > 0 ? joined(literals) : sql`null`, listed: keys.map(({ values }) => values?.[0]) };
}

export async function candidatesFor(reading: Reading, owners: Owners, where: unknown): Promise<Candidates> {
  const named = keysNamedBy(owners, where);
  if (named) return listOf(owners, named);
  const { table, rest, column, multiplies } = await selectionOf(reading, owners.meta, reading.alias(), {
    where,
    filters: reading.filters,
  });
  if (!rest.text) return { among: undefined };
  const key = keyColumnsOf(owners.meta).map(column);
  const list = new SelectList();
  const [first] = key.map((one, i) => new Sql(list.add(owners.quantities[i].selected(one))));
  const found = sql`(select ${multiplies ? sql`distinct ` : sql``}${list.toSql()} from ${table}${rest}) as fc_found`;
  const rows = await reading.run(sql`select ${first}, count(*) over () as fc_count from ${found} limit ${MAX_LISTED}`);
  const count = Number(rows[0]?.fc_count ?? 0);
  const keys = count <= MAX_LISTED && owners.plainType ? rows.map((row) => owners.keyOf(row[first.text])) : undefined;
  if (keys?.every(({ values }) => values)) return listOf(owners, keys);
  // It reads no further than that, however large the table.
  const beyond = await reading.run(sql`select 1 as fc_0 from ${table} limit 1 offset ${count * ONE_IN}`);
  return { among: beyond.length > 0 ? sql`select ${joined(key)} from ${table}${rest}` : undefined };
}
