// Asks the database for the order of a column's values.
import { forEachInSlices } from '../base/clock.ts';
import type { KeyField } from '../base/column-types/key-field.ts';
import { dottedName, type Query, type RowData, type TableName } from '../base/sql-types.ts';
import type { CollationRanks } from './snapshot/table-snapshot.ts';

interface RankedColumn {
  readonly table: TableName;
  readonly column: string;
  /** The ranks come as a few texts, which needs PostgreSQL. The driver would parse all rows in one turn. */
  readonly paged: boolean;
}

const PAGE = 5000;
const RANKS = 'select ?? as v, dense_rank() over (order by ??) as r from ??';
/** The empty array gives the added values the column's type and collation. */
const WITH_OTHERS = `select v, dense_rank() over (order by v) as r from (
  select ?? as v from ?? union all select unnest(coalesce(?, array(select ?? from ?? limit 0)))) u`;
/** `concat` prints a value as a query would. */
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
  // Values that differ can be printed alike, as rounded floats in a composite are. Such text has no rank.
  for (const text of ambiguous) ranks.delete(text);
  return ranks;
}

/**
 * The values in `held`, which needs PostgreSQL, get a rank even if they have left the table since. Otherwise a populate
 * would have to read newer rows than its owners.
 */
export async function readCollationRanks(
  query: Query,
  ranked: RankedColumn,
  held: readonly RowData[],
  { read }: KeyField,
): Promise<CollationRanks> {
  const [column, table] = [ranked.column, dottedName(ranked.table)];
  const ranks = await queryRanks(query, RANKS, [column, column, table], ranked);
  const gone = new Set<string>();
  await forEachInSlices(held.length, PAGE, (i) => {
    const value = read(held[i]);
    if (typeof value === 'string' && !ranks.has(value)) gone.add(value);
  });
  return gone.size > 0
    ? queryRanks(query, WITH_OTHERS, [column, table, arrayLiteral(gone), column, table], ranked)
    : ranks;
}
