// Whose rows a search by a measure must add up. A planner cannot tell how many owners a subquery will give.
import { joinSql, SelectList, SqlFragment, sql } from '../base/sql-fragment.ts';
import { isPlainObject } from '../base/structural-key.ts';
import { buildFindSql, keyColumnsOf } from '../mikro-orm/find-sql.ts';
import type { StatementRunner } from '../mikro-orm/statement-runner.ts';
import { distinctOwnerKeys, type OwnerKey, type OwnerKeys } from './owner-keys.ts';

/** Up to this many owners are named by their keys. */
const MAX_LISTED = 1000;
/** With more than one owner in this many, adding up everyone's rows is quicker than choosing. */
const SELECTIVITY_CUTOFF = 4;

/** The owners that meet the part of a condition that has no measure in it. */
export interface CandidateOwners {
  /** Their keys, to stand inside `in (...)`. Undefined if all rows may as well be added up. */
  readonly among: SqlFragment | undefined;
  /** Set if `among` is a list, with these keys. An owner that is not on it gets no values. */
  readonly listed?: readonly unknown[];
}

function givenKeys({ meta }: OwnerKeys, where: unknown): unknown[] {
  if (!isPlainObject(where)) return [where].flat();
  const test = where[meta.primaryKeys[0]];
  return [isPlainObject(test) ? (test.$in ?? test.$eq) : test].flat();
}

/** The keys to which a condition plainly confines itself, if they are few. */
export function ownerKeysNamedBy(owners: OwnerKeys, where: unknown): OwnerKey[] | undefined {
  const given = givenKeys(owners, where);
  const isKey = (key: unknown) => typeof key === 'number' || typeof key === 'string' || typeof key === 'bigint';
  if (!owners.plainType || given.length > MAX_LISTED || !given.every(isKey)) return undefined;
  const keys = given.map((key) => owners.keyOf(key));
  // The database may read more into a key that is none here.
  return keys.every(({ values }) => values) ? distinctOwnerKeys(keys) : undefined;
}

function listedCandidates(owners: OwnerKeys, keys: readonly OwnerKey[]): CandidateOwners {
  const literals = keys.flatMap(({ values }) => owners.literals(values as unknown[]));
  return { among: keys.length > 0 ? joinSql(literals) : sql`null`, listed: keys.map(({ values }) => values?.[0]) };
}

export async function findCandidateOwners(
  reading: StatementRunner,
  owners: OwnerKeys,
  where: unknown,
): Promise<CandidateOwners> {
  const named = ownerKeysNamedBy(owners, where);
  if (named) return listedCandidates(owners, named);
  const {
    table,
    rest,
    column,
    repeatsRows: multiplies,
  } = await buildFindSql(reading, owners.meta, reading.nextAlias(), {
    where,
    filters: reading.filters,
  });
  if (!rest.text) return { among: undefined };
  const key = keyColumnsOf(owners.meta).map(column);
  const list = new SelectList();
  const [first] = key.map((one, i) => new SqlFragment(list.add(owners.keyTypes[i].selectSql(one))));
  const found = sql`(select ${multiplies ? sql`distinct ` : sql``}${list.toSql()} from ${table}${rest}) as fc_found`;
  const rows = await reading.run(sql`select ${first}, count(*) over () as fc_count from ${found} limit ${MAX_LISTED}`);
  const count = Number(rows[0]?.fc_count ?? 0);
  const keys = count <= MAX_LISTED && owners.plainType ? rows.map((row) => owners.keyOf(row[first.text])) : undefined;
  if (keys?.every(({ values }) => values)) return listedCandidates(owners, keys);
  // It reads no further than that, however large the table.
  const beyond = await reading.run(sql`select 1 as fc_0 from ${table} limit 1 offset ${count * SELECTIVITY_CUTOFF}`);
  return { among: beyond.length > 0 ? sql`select ${joinSql(key)} from ${table}${rest}` : undefined };
}
