// What a row is sorted by.
import { Bypass } from '../../base/bypass.ts';
import type { Key, Point, Scale } from '../../base/column-types/codec.ts';
import { isString } from '../../base/column-types/codec.ts';
import type { Field } from '../../base/column-types/field.ts';
import type { Data } from '../../base/sql.ts';
import { mapAll, type Work } from '../../base/work.ts';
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

type Rows = readonly (Data | null)[];

/** Undefined if a value has no place. */
function placed(
  rows: Rows,
  { read }: Field,
  place: (value: unknown) => Point | null | undefined,
): Work<SortKeys | undefined> {
  return mapAll(rows, (row) => {
    const value = row && read(row);
    return value === null ? null : place(value);
  });
}

export const unsortable = ({ property }: Field) => orderBypass(`only the database can sort by '${property}'`);

function customPlace(table: QueriedRows, { field, custom = [] }: Term) {
  const codec = table.codecs(field);
  const cast = (value: unknown): Key => {
    const key = codec.cast(value);
    if (typeof key === 'symbol') throw unsortable(field);
    return key;
  };
  if (!custom.every(codec.literal)) throw unsortable(field);
  const places = new Map(custom.map((value, place) => [cast(value), place] as const).reverse());
  return (value: unknown) => places.get(cast(value)) ?? null;
}

/** `rows` are those of the term's own table, or null where a join has none. */
export function* sortKeys(table: QueriedRows, rows: Rows, term: Term): Work<SortKeys> {
  const { field } = term;
  const place = term.custom ? customPlace(table, term) : table.codecs(field).rules?.scale?.place;
  const known = place && (yield* placed(rows, field, place));
  if (known) return known;
  const texts = yield* placed(rows, field, (value) => (isString(value) ? value : undefined));
  if (!texts) throw unsortable(field);
  if (texts.every((text) => text === null)) return texts;
  const ranked = yield* placed(rows, field, rankScale(table, field).place);
  // The ranks were read after the rows, and a value may have gone in between.
  if (!ranked) throw CHANGED;
  return ranked;
}

/** For a column of the primary key, an order that is the same in every process and needs no query. */
export function* tieKeys(table: QueriedRows, rows: readonly Data[], field: Field): Work<SortKeys> {
  const scale = table.codecs(field).rules?.scale;
  const asText = (value: unknown) => (isString(value) ? value : (JSON.stringify(value) ?? ''));
  const known = scale && (yield* placed(rows, field, scale.place));
  return known ?? ((yield* mapAll(rows, (row) => asText(field.read(row)))) as SortKeys);
}
