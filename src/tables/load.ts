import { Bypass } from '../base/bypass.ts';
import { FinderCacheError } from '../base/errors.ts';
import type { Query, TableName } from '../base/sql.ts';
import { isToOne, storageOf } from '../mikro-orm/metadata.ts';
import { tablesIn } from '../mikro-orm/table-names.ts';
import { IndexedRows } from '../snapshot/indexed-rows.ts';
import type { CachedTable } from './cached-table.ts';
import { Columns } from './columns.ts';
import type { Fetcher } from './fetcher.ts';
import type { Delivery } from './slices.ts';

export function ownTable({ binding, meta }: CachedTable, schema: string | undefined): TableName {
  return tablesIn(binding.orm, storageOf(meta), schema)[0];
}

/** Reads the catalog's account of the table, and keeps it for lookups that go to SQL. */
export async function describe(
  table: CachedTable,
  { query, schema }: { readonly query: Query; readonly schema: string | undefined },
  sources?: readonly TableName[],
  last?: Columns,
): Promise<Columns> {
  const { binding, meta } = table;
  const own = tablesIn(binding.orm, storageOf(meta), schema);
  const description = await binding.database.dialect.describe(query, own, sources ?? own, last?.description);
  const columns = last?.description === description ? last : new Columns(meta, binding.database.dialect, description);
  table.learn(schema, columns);
  return columns;
}

interface Reading extends Delivery {
  /** With the table's `where` and named subsets. */
  readonly scoped: boolean;
  /** A larger table is refused with a `Bypass`. */
  readonly limit?: number;
}

/** Reads a table's rows with all that its indexes need. */
export async function readContents(
  table: CachedTable,
  fetcher: Fetcher,
  columns: Columns,
  { scoped, limit, ...delivery }: Reading,
): Promise<IndexedRows> {
  const rows = await fetcher.rows(limit === undefined ? {} : { limit: limit + 1, ...delivery });
  if (limit !== undefined && rows.data.length > limit) {
    const remedy = "Raise 'maxRows', narrow it with 'where', or use mode: 'rows'";
    const message = `The table has more than ${limit} rows, so it is read from SQL. ${remedy}.`;
    const error = new FinderCacheError('TOO_MANY_ROWS', message, { entity: table.meta.className, value: limit });
    throw new Bypass('max-rows', `the table has more than ${limit} rows`, { error, remedy });
  }

  const subsets = new Map<string, number[]>();
  for (const { subset, where } of scoped ? table.keys.specs : []) {
    if (!subset || !where) continue;
    const members = new Set(await fetcher.identities(where));
    subsets.set(
      subset,
      rows.data.flatMap((data, position) => (members.has(table.identify(data)) ? position : [])),
    );
  }

  const { caseInsensitive = [] } = table.options;
  const holds = delivery.stateQuery?.state?.holds;
  const findings = await columns.probe(
    delivery.borrower?.query ?? fetcher.query,
    ownTable(table, fetcher.schema),
    rows.data,
    caseInsensitive,
    holds,
  );
  const distrusted = fetcher.filtersRelations ? isToOne : undefined;
  return new IndexedRows(rows, columns.codecs(findings, distrusted), subsets);
}
