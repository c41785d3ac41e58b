import { getOrInsert } from '../../base/maps.ts';
import type { Query, TableName } from '../../base/sql-types.ts';
import { regclassName } from '../postgres/quoting.ts';
import type { Dialect } from './dialect.ts';

/** Each query lists the columns of the unique indexes that are not partial: the index as `i`, the column as `c`. */
const QUERIES = {
  postgres: (table: TableName): [string, unknown[]] => [
    `select indexrelid as i, coalesce(a.attname::text, pg_get_indexdef(indexrelid, k + 1, true)) as c
     from pg_index cross join generate_series(0, indnkeyatts - 1) k
     left join pg_attribute a on a.attrelid = indrelid and a.attnum = indkey[k]
     where indrelid = ?::regclass and indisunique and indisvalid and indpred is null`,
    [regclassName(table)],
  ],
  mysql: ({ schema, name }: TableName): [string, unknown[]] => [
    `select index_name as i, column_name as c from information_schema.statistics
     where table_schema = coalesce(?, database()) and table_name = ? and non_unique = 0`,
    [schema ?? null, name],
  ],
  sqlite: ({ name }: TableName): [string, unknown[]] => [
    `select l.name as i, x.name as c from pragma_index_list(?) l, pragma_index_info(l.name) x where l."unique" and not l.partial
     union all select '', name from pragma_table_info(?) where pk > 0`,
    [name, name],
  ],
};

/** Reads the columns of each of a table's unique indexes. An index on `lower(column)` counts as one on the column. */
export async function readUniqueIndexes({ syntax }: Dialect, query: Query, table: TableName): Promise<string[][]> {
  const indexes = new Map<unknown, string[]>();
  for (const { i, c } of await query(...QUERIES[syntax](table))) {
    getOrInsert(indexes, i, () => []).push(String(c).replace(/^lower\("?(.*?)"?(?:::text)?\)$/, '$1'));
  }
  return [...indexes.values()];
}

/** Whether one of the indexes keeps two rows from agreeing on all of `columns`. */
export function hasUniqueIndex(indexes: readonly string[][], columns: readonly string[]): boolean {
  return indexes.some((index) => index.every((column) => columns.includes(column)));
}
