// A write that names its rows by key. The SQL parser makes these, push messages carry them (see docs/formats.md), and
// a snapshot in rows mode drops what they can change.
import { isNameList, isRecord } from './option-rules.ts';

export type SqlConstant = string | number | boolean | null;

/** Constants by the `comparableName` of their column. A column that is not listed may have any value. */
export type ColumnValues = Readonly<Record<string, SqlConstant>>;

/** What a statement does to one row. A delete has only `where`, an insert only `row`, and an update has `set` too. */
export interface RowWrite {
  /** Values that the row had before. */
  readonly where?: ColumnValues;
  /**
   * Set for the update of an upsert. `where` then has the values that were to be inserted, and the row is the one that
   * they collide with: in the unique index on these columns, or in any if none are listed.
   */
  readonly conflict?: readonly string[];
  /** Where `conflict` is empty: the columns that were given a value which `where` lacks. Any other has its default. */
  readonly unknown?: readonly string[];
  /** The columns that an update may change. `*` stands for all. */
  readonly set?: readonly string[];
  /** Values that the row is given, or keeps. */
  readonly row?: ColumnValues;
}

/** The writes to some tables, by lower-case name. Nothing else in those tables has changed. */
export type RowWritesByTable = ReadonlyMap<string, readonly RowWrite[]>;

export const pickValues = (values: ColumnValues, keeps: (column: string) => boolean): ColumnValues =>
  Object.fromEntries(Object.entries(values).filter(([column]) => keeps(column)));

const isValues = (values: unknown) =>
  isRecord(values) && Object.values(values).every((value) => value === null || typeof value !== 'object');

const FIELDS: Record<string, (value: unknown) => boolean> = {
  where: isValues,
  conflict: isNameList,
  unknown: isNameList,
  set: isNameList,
  row: isValues,
};

/** Checks a write that another process has sent. One with a field of a later release is not understood. */
export const isRowWrite = (write: unknown): write is RowWrite =>
  isRecord(write) &&
  ('where' in write || 'row' in write) &&
  Object.entries(write).every(([name, value]) => Object.hasOwn(FIELDS, name) && FIELDS[name](value));
