import type { Data } from '../sql.ts';
import type { Codec } from './codec.ts';

/** One column of a key. */
export interface Field {
  /** The property that holds it. */
  readonly property: string;
  /** Its place among the property's columns. */
  readonly column: number;
  /** Compared without case. */
  readonly fold: boolean;
  read(data: Data): unknown;
}

export type Codecs = (field: Field) => Codec;

export const valuesOf = (fields: readonly Field[], data: Data): unknown[] => fields.map((field) => field.read(data));
