// Turns column values into sort keys, which JavaScript orders as the database orders the values.
import { Bypass } from '../../base/bypass.ts';
import type { CanonicalKey, Scale, ScalePoint } from '../../base/column-types/codec.ts';
import { isString } from '../../base/column-types/codec.ts';
import type { KeyField } from '../../base/column-types/key-field.ts';
import { mapAllDefined, type PausableWork } from '../../base/pausable-work.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { QueriedTable, SortTerm } from './predicates.ts';

const SORT_ONCE = "Sort by plain columns, or put the order in the table's 'orderBy' and use all()";

export const orderBypass = (cause: string, remedy = SORT_ONCE) => new Bypass('order', cause, { remedy });

const CHANGED = new Bypass('order', 'the table has changed since it was loaded', { transient: true });

/** One key for each row. Null stands for SQL's NULL. */
export type SortKeys = readonly (ScalePoint | null)[];

/** A scale for a column that is read as text, made from the ranks that the database gives its values. */
export function rankScale(table: QueriedTable, field: KeyField): Scale {
  const ranks = table.collationRanks(field);
  const place = (value: unknown) => ranks.get(value as string);
  return { place, bound: place };
}

type NullableRows = readonly (RowData | null)[];

/** Applies `place` to the column's value in each row. Undefined if it cannot place one of them. */
function placeValues(
  rows: NullableRows,
  { read }: KeyField,
  place: (value: unknown) => ScalePoint | null | undefined,
): PausableWork<SortKeys | undefined> {
  return mapAllDefined(rows, (row) => {
    const value = row && read(row);
    return value === null ? null : place(value);
  });
}

export const unsortableBypass = ({ property }: KeyField) => orderBypass(`only the database can sort by '${property}'`);

/** Places a value by its position in the term's custom order. */
function customPlace(table: QueriedTable, { field, custom = [] }: SortTerm) {
  const codec = table.codecs(field);
  const cast = (value: unknown): CanonicalKey => {
    const key = codec.cast(value);
    if (typeof key === 'symbol') throw unsortableBypass(field);
    return key;
  };
  if (!custom.every(codec.acceptsLiteral)) throw unsortableBypass(field);
  const places = new Map(custom.map((value, place) => [cast(value), place] as const).reverse());
  return (value: unknown) => places.get(cast(value)) ?? null;
}

/** The sort keys for one term. `rows` are from the term's own table, with null where a join found no row. */
export function* computeSortKeys(table: QueriedTable, rows: NullableRows, term: SortTerm): PausableWork<SortKeys> {
  const { field } = term;
  const place = term.custom ? customPlace(table, term) : table.codecs(field).rules?.scale?.place;
  const known = place && (yield* placeValues(rows, field, place));
  if (known) return known;
  const texts = yield* placeValues(rows, field, (value) => (isString(value) ? value : undefined));
  if (!texts) throw unsortableBypass(field);
  if (texts.every((text) => text === null)) return texts;
  const ranked = yield* placeValues(rows, field, rankScale(table, field).place);
  // The ranks were read after the rows, so a value may have left the table in between.
  if (!ranked) throw CHANGED;
  return ranked;
}

/** Sort keys that break ties by a column of the primary key. They need no query, and are the same in every process. */
export function* computeTieKeys(
  table: QueriedTable,
  rows: readonly RowData[],
  field: KeyField,
): PausableWork<SortKeys> {
  const scale = table.codecs(field).rules?.scale;
  const asText = (value: unknown) => (isString(value) ? value : (JSON.stringify(value) ?? ''));
  const known = scale && (yield* placeValues(rows, field, scale.place));
  return known ?? ((yield* mapAllDefined(rows, (row) => asText(field.read(row)))) as SortKeys);
}
