import { getOrInsert } from '../../base/maps.ts';
import type { Query, TableName } from '../../base/sql-types.ts';
import { regclassName } from '../postgres/quoting.ts';
import type { Dialect } from './dialect.ts';

export interface UniqueIndex {
  readonly columns: string[];
  /** Whether rows collide in it only if they are equal. They need not be under a prefix, a function or a collation. */
  plain: boolean;
}

/**
 * Each query lists the columns of the unique indexes that are not partial: the index as `i`, the column as `c`, and as
 * `p` whether the index takes the column as it is.
 */
const QUERIES = {
  postgres: (table: TableName): [string, unknown[]] => [
    `select indexrelid as i, coalesce(a.attname::text, pg_get_indexdef(indexrelid, k + 1, true)) as c,
       indcollation[k] = a.attcollation as p
     from pg_index cross join generate_series(0, indnkeyatts - 1) k
     left join pg_attribute a on a.attrelid = indrelid and a.attnum = indkey[k]
     where indrelid = ?::regclass and indisunique and indisvalid and indpred is null`,
    [regclassName(table)],
  ],
  mysql: ({ schema, name }: TableName): [string, unknown[]] => [
    `select index_name as i, column_name as c, sub_part is null as p from information_schema.statistics
     where table_schema = coalesce(?, database()) and table_name = ? and non_unique = 0`,
    [schema ?? null, name],
  ],
  sqlite: ({ name }: TableName): [string, unknown[]] => [
    `select l.name as i, x.name as c, x.coll = 'BINARY' as p from pragma_index_list(?) l, pragma_index_xinfo(l.name) x
     where l."unique" and not l.partial and x.key union all select '', name, 1 from pragma_table_info(?) where pk > 0`,
    [name, name],
  ],
};

/** Reads a table's unique indexes. An index on `lower(column)` counts as one on the column. */
export async function readUniqueIndexes({ syntax }: Dialect, query: Query, table: TableName): Promise<UniqueIndex[]> {
  const indexes = new Map<unknown, UniqueIndex>();
  for (const { i, c, p } of await query(...QUERIES[syntax](table))) {
    const index = getOrInsert(indexes, i, () => ({ columns: [], plain: true }));
    index.columns.push(String(c).replace(/^lower\("?(.*?)"?(?:::text)?\)$/, '$1'));
    index.plain &&= Number(p) === 1;
  }
  return [...indexes.values()];
}

/** Whether one of the indexes keeps two rows from agreeing on all of `columns`. */
export function hasUniqueIndex(indexes: readonly UniqueIndex[], columns: readonly string[]): boolean {
  return indexes.some((index) => index.columns.every((column) => columns.includes(column)));
}
