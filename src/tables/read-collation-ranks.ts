// Asks the database how it orders a column's values, which memory cannot know for a collation.
import { forEachInSlices } from '../base/clock.ts';
import type { KeyField } from '../base/column-types/key-field.ts';
import { dottedName, type Query, type RowData, type TableName } from '../base/sql-types.ts';
import type { CollationRanks } from './snapshot/table-snapshot.ts';

interface RankedColumn {
  readonly table: TableName;
  readonly column: string;
  /** Fetch the ranks as a few JSON texts (PostgreSQL only), as the driver would parse all rows in one turn. */
  readonly paged: boolean;
}

const PAGE = 5000;
const RANKS = 'select ?? as v, dense_rank() over (order by ??) as r from ??';
/** Ranks the column's values together with some others. The empty array gives those the column's type and collation. */
const WITH_OTHERS = `select v, dense_rank() over (order by v) as r from (
  select ?? as v from ?? union all select unnest(coalesce(?, array(select ?? from ?? limit 0)))) u`;
/** Groups the ranks into pages of JSON. `concat` prints each value as a query would. */
const inPages = (ranks: string) =>
  `select json_agg(json_build_array(concat(v), r))::text as page from (${ranks}) q where v is not null group by r / ${PAGE}`;

const arrayLiteral = (texts: Iterable<string>) =>
  `{${Array.from(texts, (text) => `"${text.replace(/["\\]/g, '\\$&')}"`).join()}}`;

async function queryRanks(
  query: Query,
  sql: string,
  params: unknown[],
  { paged }: RankedColumn,
): Promise<CollationRanks> {
  const rows = await query(paged ? inPages(sql) : sql, params);
  const ranks = new Map<string, number>();
  const ambiguous: string[] = [];
  const add = (text: string, rank: number) => {
    if ((ranks.get(text) ?? rank) !== rank) ambiguous.push(text);
    ranks.set(text, rank);
  };
  await forEachInSlices(rows.length, paged ? 1 : PAGE, (i) => {
    const { page, v, r } = rows[i];
    if (paged) for (const [text, rank] of JSON.parse(page as string)) add(text, rank);
    else add(v as string, Number(r));
  });
  // Different values can print alike, as rounded floats inside a composite value do. Such a text gets no rank.
  for (const text of ambiguous) ranks.delete(text);
  return ranks;
}

/**
 * Reads the rank of each value in a column. The values in the `held` rows get a rank even if they have left the table
 * since, or a populate would have to read newer rows than its owners. Only on PostgreSQL may `held` have rows.
 */
export async function readCollationRanks(
  query: Query,
  target: RankedColumn,
  held: readonly RowData[],
  { read }: KeyField,
): Promise<CollationRanks> {
  const [column, table] = [target.column, dottedName(target.table)];
  const ranks = await queryRanks(query, RANKS, [column, column, table], target);
  const gone = new Set<string>();
  await forEachInSlices(held.length, PAGE, (i) => {
    const value = read(held[i]);
    if (typeof value === 'string' && !ranks.has(value)) gone.add(value);
  });
  return gone.size > 0
    ? queryRanks(query, WITH_OTHERS, [column, table, arrayLiteral(gone), column, table], target)
    : ranks;
}
