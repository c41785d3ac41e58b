import type { EntityProperty } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import type { Data } from '../base/sql.ts';
import { isPlain } from '../base/structural.ts';
import type { Field } from '../keys/field.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { embeddedProperties, isPlainColumn, ownProperties, type Properties } from './condition.ts';
import type { Reader } from './reader.ts';

export interface Term {
  readonly field: Field;
  readonly descending: boolean;
  readonly nullsLast: boolean;
}

export interface Window {
  readonly limit?: number | undefined;
  readonly offset?: number | undefined;
}

const SORT_ONCE = "Sort by plain columns, or put the order in the table's 'orderBy' and use all()";

const refusal = (cause: string, remedy = SORT_ONCE) => new Bypass('order', cause, { remedy });
const DIRECTION = /^(asc|desc)(?: nulls (first|last))?$/i;
const UNCERTAIN = refusal(
  "the order leaves rows tied, so their places are the database's choice",
  'End it with the primary key',
);

/** An order, as the driver gets it. */
export function parseOrder(table: CachedTable, orderBy: unknown): Term[] | Bypass {
  const terms: Term[] = [];
  const addTerm = (prop: EntityProperty, direction: unknown) => {
    const text = direction === 1 ? 'asc' : direction === -1 ? 'desc' : direction;
    const match =
      typeof text === 'string' && isPlainColumn(prop) && !prop.customOrder && DIRECTION.exec(text.toLowerCase());
    if (!match) return false;
    const descending = match[1] === 'desc';
    const nullsLast = match[2] ? match[2] === 'last' : table.database.dialect.nullsLast !== descending;
    for (const field of table.keys.forColumns([prop.name]).fields) terms.push({ field, descending, nullsLast });
    return true;
  };
  const add = (properties: Properties, node: unknown): Bypass | undefined => {
    for (const item of Array.isArray(node) ? node : [node]) {
      if (!isPlain(item) || Object.getOwnPropertySymbols(item).length > 0) return refusal('the order has raw SQL');
      for (const name in item) {
        const prop = properties(name);
        const embedded = prop && embeddedProperties(table.meta, prop);
        const refused = embedded && add(embedded, item[name]);
        if (refused) return refused;
        if (!embedded && !(prop && addTerm(prop, item[name])))
          return refusal(`the order by '${name}' needs the database`);
      }
    }
    return undefined;
  };
  return add(ownProperties(table.meta), orderBy ?? []) ?? terms;
}

/** A number per row that sorts as the column does, or null. */
async function sortKeys(reader: Reader, rows: readonly Data[], field: Field): Promise<(number | null)[] | Bypass> {
  const codec = reader.codecs(field);
  const values = rows.map((row) => field.read(row));
  if (codec.ordered) {
    const keys = values.map((value) => (value === null ? null : codec.cast(value)));
    if (keys.every((key) => key === null || typeof key === 'number' || typeof key === 'boolean')) {
      return keys.map((key) => (key === null ? null : Number(key)));
    }
  }
  const unsortable = refusal(`only the database can sort by '${field.property}'`);
  if (!values.every((value) => value === null || typeof value === 'string')) return unsortable;
  const ranks = await reader.ranks(field);
  const keys = values.map((value) => (value === null ? null : ranks.get(value as string)));
  // The ranks were read after the rows, and a value may have gone in between.
  const gone = new Bypass('order', 'the table has changed since it was loaded', { passing: true });
  return keys.includes(undefined) ? gone : (keys as (number | null)[]);
}

/** Sorts rows and cuts out a window, if every row's place in it is certain. */
export function arrange(
  reader: Reader,
  rows: readonly Data[],
  terms: readonly Term[],
  { limit = Infinity, offset = 0 }: Window,
): readonly Data[] | Bypass | Promise<readonly Data[] | Bypass> {
  if (offset >= rows.length) return [];
  if (rows.length === 1) return rows;
  if (terms.length > 0) return sort(reader, rows, terms, offset, Math.min(offset + limit, rows.length));
  return offset === 0 && limit >= rows.length
    ? rows
    : refusal(
        "without an order, the rows kept are the database's choice",
        "Add an 'orderBy' that ends with the primary key",
      );
}

async function sort(reader: Reader, rows: readonly Data[], terms: readonly Term[], from: number, to: number) {
  const columns: (number | null)[][] = [];
  for (const { field } of terms) {
    const keys = await sortKeys(reader, rows, field);
    if (keys instanceof Bypass) return keys;
    columns.push(keys);
  }
  const compare = (a: number, b: number) => {
    for (let t = 0; t < terms.length; t++) {
      const [x, y] = [columns[t][a], columns[t][b]];
      if (x === y) continue;
      if (x === null || y === null) return (x === null) === terms[t].nullsLast ? 1 : -1;
      return x < y !== terms[t].descending ? -1 : 1;
    }
    return 0;
  };
  const order = rows.map((_, i) => i).sort(compare);
  // A tie across either end of the window counts too.
  for (let i = Math.max(from, 1); i <= Math.min(to, order.length - 1); i++) {
    if (compare(order[i - 1], order[i]) === 0) return UNCERTAIN;
  }
  return order.slice(from, to).map((i) => rows[i]);
}
