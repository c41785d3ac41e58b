import { Bypass } from '../base/bypass.ts';
import type { MaybeAsync } from '../base/maybe-async.ts';
import type { Data } from '../base/sql.ts';
import type { Codec } from '../keys/codec.ts';
import type { Field } from '../keys/field.ts';
import type { QueriedRows, Term, Window } from './query.ts';

const SORT_ONCE = "Sort by plain columns, or put the order in the table's 'orderBy' and use all()";

export const orderBypass = (cause: string, remedy = SORT_ONCE) => new Bypass('order', cause, { remedy });

const TIED = orderBypass(
  "the order leaves rows tied, so their places are the database's choice",
  'End it with the primary key',
);
const UNORDERED = orderBypass(
  "without an order, the rows kept are the database's choice",
  "Add an 'orderBy' that ends with the primary key",
);
const CHANGED = new Bypass('order', 'the table has changed since it was loaded', { passing: true });

type Sortable = Pick<QueriedRows, 'codecs' | 'ranks'>;

/** A number per row that sorts as the column does, or null. */
type SortKeys = readonly (number | null)[];

/** Undefined unless the column's values are numbers here, as they are to the database. */
function numericKeys(codec: Codec, values: readonly unknown[]): SortKeys | undefined {
  if (!codec.rules?.scale || codec.asks) return undefined;
  const keys = values.map((value) => (value === null ? null : codec.cast(value)));
  const numeric = keys.every((key) => key === null || typeof key === 'number' || typeof key === 'boolean');
  return numeric ? keys.map((key) => (key === null ? null : Number(key))) : undefined;
}

async function sortKeys(table: Sortable, rows: readonly Data[], field: Field): Promise<SortKeys> {
  const values = rows.map((row) => field.read(row));
  const numeric = numericKeys(table.codecs(field), values);
  if (numeric) return numeric;
  const textual = values.every((value) => value === null || typeof value === 'string');
  if (!textual) throw orderBypass(`only the database can sort by '${field.property}'`);
  const ranks = await table.ranks(field);
  return values.map((value) => {
    const rank = value === null ? null : ranks.get(value as string);
    // The ranks were read after the rows, and a value may have gone in between.
    if (rank === undefined) throw CHANGED;
    return rank;
  });
}

function compareKeys(x: number | null, y: number | null, { nullsLast, descending }: Term): number {
  if (x === y) return 0;
  if (x === null) return nullsLast ? 1 : -1;
  if (y === null) return nullsLast ? -1 : 1;
  return descending ? y - x : x - y;
}

/** Compares two rows by their positions in each of `columns`. */
function comparing(terms: readonly Term[], columns: readonly SortKeys[]) {
  return (a: number, b: number): number => {
    for (let t = 0; t < terms.length; t++) {
      const order = compareKeys(columns[t][a], columns[t][b], terms[t]);
      if (order !== 0) return order;
    }
    return 0;
  };
}

async function sort(table: Sortable, rows: readonly Data[], terms: readonly Term[], from: number, to: number) {
  const columns: SortKeys[] = [];
  for (const { field } of terms) columns.push(await sortKeys(table, rows, field));
  const compare = comparing(terms, columns);
  const order = [...rows.keys()].sort(compare);
  // A tie across either end of the window counts too.
  for (let i = Math.max(from, 1); i <= Math.min(to, order.length - 1); i++) {
    if (compare(order[i - 1], order[i]) === 0) throw TIED;
  }
  return order.slice(from, to).map((i) => rows[i]);
}

/** Sorts some of a table's rows and cuts out a window. Throws a `Bypass` unless every row's place in it is certain. */
export function arrange(
  table: Sortable,
  rows: readonly Data[],
  terms: readonly Term[],
  { limit = Infinity, offset = 0 }: Window = {},
): MaybeAsync<readonly Data[]> {
  if (offset >= rows.length) return [];
  if (rows.length === 1) return rows;
  if (terms.length > 0) return sort(table, rows, terms, offset, Math.min(offset + limit, rows.length));
  if (offset > 0 || limit < rows.length) throw UNORDERED;
  return rows;
}
