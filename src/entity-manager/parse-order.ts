import { isPlain } from '../base/structural.ts';
import { orderBypass } from '../query/order.ts';
import type { Term } from '../query/query.ts';
import type { DeclaredTable } from '../tables/declared-table.ts';
import type { Properties } from './properties.ts';
import { embeddedProperties, isPlainColumn, ownProperties } from './properties.ts';

const DIRECTION = /^(asc|desc)(?: nulls (first|last))?$/;
const NUMBERED = new Map<unknown, string>([
  [1, 'asc'],
  [-1, 'desc'],
]);

/** An order, as the driver gets it. Throws a `Bypass` at what is not understood. */
export function parseOrder(table: DeclaredTable, orderBy: unknown): Term[] {
  return parseNode(table, ownProperties(table.meta), orderBy ?? []);
}

function parseNode(table: DeclaredTable, properties: Properties, node: unknown): Term[] {
  return [node].flat().flatMap((item) => {
    if (!isPlain(item) || Object.getOwnPropertySymbols(item).length > 0) throw orderBypass('the order has raw SQL');
    const terms: Term[] = [];
    for (const name in item) terms.push(...parseEntry(table, properties, name, item[name]));
    return terms;
  });
}

function parseEntry(table: DeclaredTable, properties: Properties, name: string, value: unknown): Term[] {
  const prop = properties(name);
  const embedded = prop && embeddedProperties(table.meta, prop);
  if (embedded) return parseNode(table, embedded, value);
  const direction = typeof value === 'string' ? value.toLowerCase() : NUMBERED.get(value);
  const match = DIRECTION.exec(direction ?? '');
  if (!match || !prop || !isPlainColumn(prop) || prop.customOrder)
    throw orderBypass(`the order by '${name}' needs the database`);
  const [, way, nulls] = match;
  const descending = way === 'desc';
  const nullsLast = nulls ? nulls === 'last' : table.database.dialect.nullsLast !== descending;
  return table.keys.forColumns([prop.name]).fields.map((field) => ({ field, descending, nullsLast }));
}
