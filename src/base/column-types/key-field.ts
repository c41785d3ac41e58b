import type { RowData } from '../sql-types.ts';
import type { Codec } from './codec.ts';

/** One column of a key. */
export interface KeyField {
  /** The property that holds it. */
  readonly property: string;
  /** Its place among the property's columns. */
  readonly column: number;
  /** Compared without case. */
  readonly fold: boolean;
  read(data: RowData): unknown;
}

export type CodecLookup = (field: KeyField) => Codec;

export const readKeyFields = (fields: readonly KeyField[], data: RowData): unknown[] =>
  fields.map((field) => field.read(data));
