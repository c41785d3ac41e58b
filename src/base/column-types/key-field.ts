import type { RowData } from '../sql-types.ts';
import type { Codec } from './codec.ts';

/** One column of a key, and the way to read its value from a row. */
export interface KeyField {
  /** The name of the property that maps the column. */
  readonly property: string;
  /** The column's index among those of the property. Only a composite foreign key has several. */
  readonly column: number;
  /** Whether the key is compared without regard to case. */
  readonly fold: boolean;
  read(data: RowData): unknown;
}

export type CodecLookup = (field: KeyField) => Codec;

export const readKeyFields = (fields: readonly KeyField[], data: RowData): unknown[] =>
  fields.map((field) => field.read(data));
