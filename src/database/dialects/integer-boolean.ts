import { integerBooleanCodec } from '../../base/column-types/mysql-sqlite-codecs.ts';
import { keyOrderScale } from '../../base/column-types/scales.ts';
import type { ColumnType } from './dialect.ts';

/** An integer column that is read as a boolean. Any other number reads as true, and does not equal it. */
export const INTEGER_BOOLEAN: ColumnType = {
  codec: integerBooleanCodec,
  rules: { scale: keyOrderScale(integerBooleanCodec) },
  unless: '?? not in (0, 1)',
};
