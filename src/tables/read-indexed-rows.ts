import { Bypass } from '../base/bypass.ts';
import { FinderCacheError } from '../base/errors.ts';
import type { RowData } from '../base/sql-types.ts';
import { isToOne } from '../mikro-orm/metadata.ts';
import type { ColumnCodecs } from './column-codecs.ts';
import type { DeclaredTable } from './declared-table.ts';
import type { LoadDelivery } from './load-statement.ts';
import type { RowFetcher } from './row-fetcher.ts';
import { IndexedRows } from './snapshot/indexed-rows.ts';

interface ReadRowsOptions extends LoadDelivery {
  /** Whether these are the finders' rows, with the table's `where` and the subsets of its named finders. */
  readonly scoped: boolean;
  /** A table with more rows than this is refused with a `Bypass`. */
  readonly limit?: number;
}

function tooManyRows(entity: string, limit: number): Bypass {
  const remedy = "Raise 'maxRows', narrow it with 'where', or use mode: 'rows'";
  const message = `The table has more than ${limit} rows, so it is read from SQL. ${remedy}.`;
  const error = new FinderCacheError('TOO_MANY_ROWS', message, { entity, value: limit });
  return new Bypass('max-rows', `the table has more than ${limit} rows`, { error, remedy });
}

/** For each named finder with a condition, the positions of the rows that meet it. */
async function readSubsets({ keys, identify }: DeclaredTable, fetcher: RowFetcher, data: readonly RowData[]) {
  const subsets = new Map<string, number[]>();
  for (const { subset, where } of keys.specs) {
    if (!subset || !where) continue;
    const members = new Set(await fetcher.identities(where));
    const positions = [...data.keys()].filter((position) => members.has(identify(data[position])));
    subsets.set(subset, positions);
  }
  return subsets;
}

/** Reads a table's rows, and what indexing them needs: the named finders' subsets and the codec of each column. */
export async function readIndexedRows(
  table: DeclaredTable,
  fetcher: RowFetcher,
  columns: ColumnCodecs,
  { scoped, limit, ...delivery }: ReadRowsOptions,
): Promise<IndexedRows> {
  const rounded = columns.roundedProps;
  const rows = await fetcher.rows(
    limit === undefined ? { rounded } : { limit: limit + 1, rounded, everyRow: !scoped, ...delivery },
  );
  if (limit !== undefined && rows.data.length > limit) throw tooManyRows(table.name, limit);
  const subsets = scoped ? await readSubsets(table, fetcher, rows.data) : undefined;
  const findings = await columns.probe(delivery.provider?.query ?? fetcher.query, table.tableIn(fetcher.schema), {
    data: rows.data,
    folding: table.options.caseInsensitive,
    holds: delivery.stateQuery?.state?.holds,
  });
  const distrusted = fetcher.filtersRelations ? isToOne : undefined;
  return new IndexedRows(rows, columns.codecs(findings, distrusted), subsets);
}
