import type { Shape } from './shapes.ts';
import { stampSql } from './shapes.ts';
import { identifier, qualified } from './text.ts';

/** Every write gives a row a new `xmin` and `ctid`; hashing those is several times faster than hashing the row. */
const ROW_IDENTITY = `t.tableoid::text || ':' || t.xmin::text || t.ctid::text`;

/** A privilege on some columns does not extend to `xmin`. Views and foreign tables have none. */
export const hashesValues = ({ kind, columns }: Shape) => !!columns || (kind !== 'r' && kind !== 'p' && kind !== 'm');

function hashed(shape: Shape): string {
  if (!hashesValues(shape)) return ROW_IDENTITY;
  return `row(${shape.columns?.map((name) => `t.${identifier(name)}`).join(', ') ?? 't.*'})::text`;
}

/** An expression for the table's version: its number of rows, their hash, and the stamp of its shape. */
export function versionSql(shape: Shape): string {
  const rows = `(select count(*) || ':' || coalesce(sum(hashtextextended(${hashed(shape)}, 0)), 0) from ${qualified(shape.table)} t)`;
  return `${isReadable(shape) ? rows : `'0:0'`} || ':' || ${stampSql(shape)}`;
}

/** A name in a formula may be no table's. */
export const isReadable = ({ kind, columns }: Shape) => kind !== null && columns?.length !== 0;

export const fitsShape = (version: string, shape: Shape) => version.endsWith(`:${shape.stamp}`);
