import { FinderCacheError } from '../errors.ts';
import { Contents } from '../table/contents.ts';
import type { TableName } from '../table/store.ts';
import type { BypassReason } from '../telemetry.ts';
import type { CachedTable } from './cached-table.ts';
import { Columns } from './columns.ts';
import type { Fetcher } from './fetcher.ts';
import { isToOne, storageOf } from './metadata.ts';

interface Circumstances {
  error?: FinderCacheError;
  passing?: boolean;
}

/** Why a read goes to SQL. */
export class Bypass {
  readonly reason: BypassReason;
  readonly detail: string;
  /** Set if the reason is a fault that the user should mend. */
  readonly error: FinderCacheError | undefined;
  /** The cause is the state of the moment, not the read's shape, so `cachedOnly` lets it pass. */
  readonly passing: boolean;

  constructor(reason: BypassReason, detail: string, { error, passing = false }: Circumstances = {}) {
    this.passing = passing;
    this.reason = reason;
    this.detail = detail;
    this.error = error;
  }
}

/** Reads the catalog's account of the table, and keeps it for lookups that go to SQL. */
export async function describe(
  table: CachedTable,
  fetcher: Fetcher,
  sources?: readonly TableName[],
  last?: Columns,
): Promise<Columns> {
  const { binding, meta } = table;
  const own = binding.tableNames(storageOf(meta), fetcher.schema);
  const description = await binding.dialect.describe(fetcher.query, own, sources ?? own, last?.description);
  binding.transactions.strictByDefault = description.strictByDefault;
  const columns = last?.description === description ? last : new Columns(meta, binding.dialect, description);
  table.learn(fetcher.schema, columns);
  return columns;
}

/** Reads a table's rows with all that its indexes need. Given a `limit`, it throws a `Bypass` for a larger table. */
export async function readContents(
  table: CachedTable,
  fetcher: Fetcher,
  columns: Columns,
  scoped: boolean,
  limit?: number,
): Promise<Contents> {
  const rows = await fetcher.rows(limit === undefined ? {} : { limit: limit + 1, cursor: columns.description?.large });
  if (limit !== undefined && rows.data.length > limit) {
    const message = `The table has more than ${limit} rows, so it is read from SQL. Raise 'maxRows', narrow it with 'where', or use mode: 'rows'.`;
    const error = new FinderCacheError('TOO_MANY_ROWS', message, { entity: table.meta.className, value: limit });
    throw new Bypass('max-rows', `the table has more than ${limit} rows`, { error });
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

  const [own] = table.binding.tableNames(storageOf(table.meta), fetcher.schema);
  const findings = await columns.probe(fetcher.query, own, rows.data, table.options.caseInsensitive ?? []);
  const distrusted = fetcher.filtersRelations ? isToOne : undefined;
  return new Contents(rows, columns.codecs(findings, distrusted), subsets);
}
