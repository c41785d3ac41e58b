import { integerBooleanCodec } from '../../base/column-types/mysql-sqlite-codecs.ts';
import { keyOrderScale } from '../../base/column-types/scales.ts';
import type { ColumnType } from './dialect.ts';

/**
 * An integer column that MikroORM reads as a boolean, in MySQL and SQLite. Memory can compare it only while it holds
 * just 0 and 1, as any other number is read as true but does not equal true in SQL.
 */
export const INTEGER_BOOLEAN: ColumnType = {
  codec: integerBooleanCodec,
  rules: { scale: keyOrderScale(integerBooleanCodec) },
  unless: '?? not in (0, 1)',
};
