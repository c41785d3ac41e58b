import { quoteIdentifier, quoteTableName } from './quoting.ts';
import type { TableShape } from './table-shape.ts';
import { shapeStampSql } from './table-shape.ts';

/** Every write gives a row a new `xmin` and `ctid`; hashing those is several times faster than hashing the row. */
const ROW_IDENTITY = `t.tableoid::text || ':' || t.xmin::text || t.ctid::text`;

/**
 * Since when the server has run. One that takes over, is restored or recovers from a crash may lack the last commits,
 * and gives their `xmin` and `ctid` to other rows. A crash does not restart the postmaster, but resets the statistics.
 */
const RUNNING_SINCE =
  'extract(epoch from greatest(pg_postmaster_start_time(), pg_stat_get_bgwriter_stat_reset_time()))';

/** A privilege on some columns does not extend to `xmin`. A view has none, and a foreign table's says nothing. */
const hashesValues = ({ kind, columns, foreign }: TableShape) =>
  !!columns || foreign || (kind !== 'r' && kind !== 'p' && kind !== 'm');

const columnListSql = (columns: readonly string[]) => columns.map((name) => `t.${quoteIdentifier(name)}`).join(', ');

function hashInputSql(shape: TableShape): string {
  if (!hashesValues(shape)) return ROW_IDENTITY;
  const { columns, lossy } = shape;
  const exact = lossy?.length ? `, record_send(row(${columnListSql(lossy)}))` : '';
  return `row(${columns ? columnListSql(columns) : 't.*'}${exact})::text`;
}

/** An expression for the table's version: its number of rows, their hash, the server's start, and the stamp of its shape. */
export function fingerprintSql(shape: TableShape): string {
  const rows = `(select concat(count(*), ':', sum(hashtextextended(${hashInputSql(shape)}, 0))) from ${quoteTableName(shape.table)} t)`;
  return `concat_ws(':', ${isReadableTable(shape) ? rows : '0'}, ${RUNNING_SINCE}, ${shapeStampSql(shape)})`;
}

/** A name in a formula may be no table's. */
export const isReadableTable = ({ kind, columns }: TableShape) => kind !== null && columns?.length !== 0;

export const versionFitsShape = (version: string, shape: TableShape) => version.endsWith(`:${shape.stamp}`);
