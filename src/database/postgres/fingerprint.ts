// A table's fingerprint is a version that PostgreSQL computes from the table itself, so it shows anyone's writes.
import { quoteIdentifier, quoteTableName } from './quoting.ts';
import type { TableShape } from './table-shape.ts';
import { shapeStampSql } from './table-shape.ts';

/** Every write gives a row a new `xmin` and `ctid`, and hashing those is several times faster than hashing the row. */
const ROW_IDENTITY = `t.tableoid::text || ':' || t.xmin::text || t.ctid::text`;

/**
 * When the server started. After a failover, a restore or a crash, a server may lack the last commits, and reuse their
 * `xmin` and `ctid` for other rows, so the fingerprint must change. A crash does not restart the postmaster, but it
 * does reset the statistics.
 */
const RUNNING_SINCE =
  'extract(epoch from greatest(pg_postmaster_start_time(), pg_stat_get_bgwriter_stat_reset_time()))';

/**
 * Whether the rows' values must be hashed because `xmin` is of no use: a privilege on single columns does not cover it,
 * a view has none, and that of a foreign table means nothing.
 */
const hashesValues = ({ kind, columns, foreign }: TableShape) =>
  !!columns || foreign || (kind !== 'r' && kind !== 'p' && kind !== 'm');

const columnListSql = (columns: readonly string[]) => columns.map((name) => `t.${quoteIdentifier(name)}`).join(', ');

function hashInputSql(shape: TableShape): string {
  if (!hashesValues(shape)) return ROW_IDENTITY;
  const { columns, lossy } = shape;
  const exact = lossy?.length ? `, record_send(row(${columnListSql(lossy)}))` : '';
  return `row(${columns ? columnListSql(columns) : 't.*'}${exact})::text`;
}

/**
 * An expression for a table's fingerprint: its row count, a hash of its rows, the server's start and its shape's stamp.
 */
export function fingerprintSql(shape: TableShape): string {
  const rows = `(select concat(count(*), ':', sum(hashtextextended(${hashInputSql(shape)}, 0))) from ${quoteTableName(shape.table)} t)`;
  return `concat_ws(':', ${isReadableTable(shape) ? rows : '0'}, ${RUNNING_SINCE}, ${shapeStampSql(shape)})`;
}

/** Whether the table exists and the role can read some of it. A name that was found in a formula may not be a table. */
export const isReadableTable = ({ kind, columns }: TableShape) => kind !== null && columns?.length !== 0;

export const versionFitsShape = (version: string, shape: TableShape) => version.endsWith(`:${shape.stamp}`);
