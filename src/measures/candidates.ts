// Narrows a search by a measure to the owners that can match, so that only their rows are added up. The database's
// planner cannot tell how many owners a subquery will give, so small queries find that out first.
import { joinSql, SelectList, SqlFragment, sql } from '../base/sql-fragment.ts';
import { isPlainObject } from '../base/structural-key.ts';
import { buildFindSql, keyColumnsOf } from '../mikro-orm/find-sql.ts';
import type { StatementRunner } from '../mikro-orm/statement-runner.ts';
import { distinctOwnerKeys, type OwnerKey, type OwnerKeys } from './owner-keys.ts';

/** Up to this many candidates are listed by key in the statement. */
const MAX_LISTED = 1000;
/** If more than one owner in this many is a candidate, it is quicker to add up all owners' rows than to select some. */
const SELECTIVITY_CUTOFF = 4;

/** The owners that meet the part of a search's condition that names no measure. */
export interface CandidateOwners {
  /** A list or a query of their keys, for `in (...)`. Undefined if it is as quick to add up all owners' rows. */
  readonly among: SqlFragment | undefined;
  /** The keys, if `among` is a list. Measures are not computed for an owner that is missing from it. */
  readonly listed?: readonly unknown[];
}

function givenKeys({ meta }: OwnerKeys, where: unknown): unknown[] {
  if (!isPlainObject(where)) return [where].flat();
  const test = where[meta.primaryKeys[0]];
  return [isPlainObject(test) ? (test.$in ?? test.$eq) : test].flat();
}

/** Gives the primary keys to which a condition is plainly limited, as `{ id: { $in: [1, 2] } }` is, if they are few. */
export function ownerKeysNamedBy(owners: OwnerKeys, where: unknown): OwnerKey[] | undefined {
  const given = givenKeys(owners, where);
  const isKey = (key: unknown) => typeof key === 'number' || typeof key === 'string' || typeof key === 'bigint';
  if (!owners.plainType || given.length > MAX_LISTED || !given.every(isKey)) return undefined;
  const keys = given.map((key) => owners.keyOf(key));
  // A value that is no valid key here may still match a row in the database, so the list would be incomplete.
  return keys.every(({ values }) => values) ? distinctOwnerKeys(keys) : undefined;
}

function listedCandidates(owners: OwnerKeys, keys: readonly OwnerKey[]): CandidateOwners {
  const literals = keys.flatMap(({ values }) => owners.literals(values as unknown[]));
  return { among: keys.length > 0 ? joinSql(literals) : sql`null`, listed: keys.map(({ values }) => values?.[0]) };
}

/** Finds the candidates for a condition without measures. It sends up to two small queries. */
export async function findCandidateOwners(
  runner: StatementRunner,
  owners: OwnerKeys,
  where: unknown,
): Promise<CandidateOwners> {
  const named = ownerKeysNamedBy(owners, where);
  if (named) return listedCandidates(owners, named);
  const options = { where, filters: runner.filters };
  const { table, rest, column, repeatsRows } = await buildFindSql(runner, owners.meta, runner.nextAlias(), options);
  if (!rest.text) return { among: undefined };
  const key = keyColumnsOf(owners.meta).map(column);
  const list = new SelectList();
  const [first] = key.map((one, i) => new SqlFragment(list.add(owners.keyTypes[i].selectSql(one))));
  const found = sql`(select ${repeatsRows ? sql`distinct ` : sql``}${list.toSql()} from ${table}${rest}) as fc_found`;
  const rows = await runner.run(sql`select ${first}, count(*) over () as fc_count from ${found} limit ${MAX_LISTED}`);
  const count = Number(rows[0]?.fc_count ?? 0);
  const keys = count <= MAX_LISTED && owners.plainType ? rows.map((row) => owners.keyOf(row[first.text])) : undefined;
  if (keys?.every(({ values }) => values)) return listedCandidates(owners, keys);
  // Finds out whether the table is much larger than the set of candidates, without counting all of it.
  const beyond = await runner.run(sql`select 1 as fc_0 from ${table} limit 1 offset ${count * SELECTIVITY_CUTOFF}`);
  return { among: beyond.length > 0 ? sql`select ${joinSql(key)} from ${table}${rest}` : undefined };
}
