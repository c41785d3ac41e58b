// What a row is sorted by.
import { Bypass } from '../base/bypass.ts';
import type { Data } from '../base/sql.ts';
import type { Key, Point, Scale } from '../keys/codec.ts';
import { isString } from '../keys/codec.ts';
import type { Field } from '../keys/field.ts';
import type { QueriedRows, Term } from './query.ts';

const SORT_ONCE = "Sort by plain columns, or put the order in the table's 'orderBy' and use all()";

export const orderBypass = (cause: string, remedy = SORT_ONCE) => new Bypass('order', cause, { remedy });

const CHANGED = new Bypass('order', 'the table has changed since it was loaded', { passing: true });

/** A point for each row, or null. */
export type SortKeys = readonly (Point | null)[];

/** The database's own order of a column that is read as text. */
export function rankScale(table: QueriedRows, field: Field): Scale {
  const ranks = table.ranks(field);
  const place = (value: unknown) => ranks.get(value as string);
  return { place, bound: place };
}

/** Undefined if a value has no place. */
function placed(values: readonly unknown[], { place }: Scale): SortKeys | undefined {
  const keys: (Point | null)[] = [];
  for (const value of values) {
    const key = value === null ? null : place(value);
    if (key === undefined) return undefined;
    keys.push(key);
  }
  return keys;
}

const unsortable = ({ property }: Field) => orderBypass(`only the database can sort by '${property}'`);

function customKeys(table: QueriedRows, { field, custom = [] }: Term, values: readonly unknown[]): SortKeys {
  const codec = table.codecs(field);
  const cast = (value: unknown): Key => {
    const key = codec.cast(value);
    if (typeof key === 'symbol') throw unsortable(field);
    return key;
  };
  if (!custom.every(codec.literal)) throw unsortable(field);
  const places = new Map(custom.map((value, place) => [cast(value), place] as const).reverse());
  return values.map((value) => (value === null ? null : (places.get(cast(value)) ?? null)));
}

/** `rows` are those of the term's own table, or null where a join has none. */
export function sortKeys(table: QueriedRows, rows: readonly (Data | null)[], term: Term): SortKeys {
  const { field } = term;
  const values = rows.map((row) => row && field.read(row));
  if (term.custom) return customKeys(table, term, values);
  const scale = table.codecs(field).rules?.scale;
  const known = scale && placed(values, scale);
  if (known) return known;
  if (!values.every((value) => value === null || isString(value))) throw unsortable(field);
  if (values.every((value) => value === null)) return values;
  const ranked = placed(values, rankScale(table, field));
  // The ranks were read after the rows, and a value may have gone in between.
  if (!ranked) throw CHANGED;
  return ranked;
}

/** For each column of the primary key, an order that is the same in every process and needs no query. */
export function tieKeys(table: QueriedRows, rows: readonly Data[]): SortKeys[] {
  return table.keys.forColumns(table.keys.unique[0]).fields.map((field) => {
    const values = rows.map((row) => field.read(row));
    const scale = table.codecs(field).rules?.scale;
    const asText = (value: unknown) => (isString(value) ? value : JSON.stringify(value));
    return (scale && placed(values, scale)) ?? values.map(asText);
  });
}
