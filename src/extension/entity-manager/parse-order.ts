// An order, as the driver gets it. Throws a `Bypass` at what is not understood.
import { type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { flatMap } from '../../base/lists.ts';
import { isPlain } from '../../base/structural.ts';
import { isRawKey } from '../../mikro-orm/fragments.ts';
import { isToOne } from '../../mikro-orm/metadata.ts';
import { isPlainColumn, propertyAt } from '../../tables/properties.ts';
import { orderBypass } from '../../tables/query/order.ts';
import type { Link, Term } from '../../tables/query/query.ts';
import type { JoinTree } from './join-tree.ts';
import { namesOnlyKey } from './parse-condition.ts';
import type { Source } from './source.ts';

const DIRECTION = /^(asc|desc)(?: nulls (first|last))?$/;
const NUMBERED = new Map<unknown, string>([
  [1, 'asc'],
  [-1, 'desc'],
]);

interface Place {
  readonly tree: JoinTree;
  readonly source: Source;
  readonly within: readonly EntityProperty[];
  readonly path: readonly Link[];
}

/** `path` leads from the rows that are sorted to `source`, whose properties the order names. */
export function parseOrder(tree: JoinTree, source: Source, orderBy: unknown, path: readonly Link[] = []): Term[] {
  return parseNode({ tree, source, within: [], path }, orderBy ?? []);
}

function parseNode(place: Place, node: unknown): Term[] {
  return flatMap(Array.isArray(node) ? node : [node], (item) => {
    if (!isPlain(item) || Reflect.ownKeys(item).some(isRawKey)) throw orderBypass('the order has raw SQL');
    return flatMap(Object.keys(item), (name) => parseEntry(place, name, item[name]));
  });
}

const unsortable = (name: string) => orderBypass(`the order by '${name}' needs the database`);

function parseEntry(place: Place, name: string, value: unknown): Term[] {
  const { tree, source, within, path } = place;
  const prop = propertyAt(source.meta, within, name);
  if (prop?.kind === ReferenceKind.EMBEDDED && !prop.array)
    return parseNode({ ...place, within: [...within, prop] }, value);
  if (prop && isToOne(prop) && isPlain(value) && within.length === 0) return parseReference(place, prop, value);
  const direction = typeof value === 'string' ? value.toLowerCase() : NUMBERED.get(value);
  const match = DIRECTION.exec(direction ?? '');
  const { table, meta } = source;
  if (!match || !prop || !table || !isPlainColumn(prop, meta)) throw unsortable(name);
  tree.compares(source, prop);
  const [, way, nulls] = match;
  const descending = way === 'desc';
  const nullsLast = nulls ? nulls === 'last' : table.database.dialect.nullsLast !== descending;
  const custom = prop.customOrder;
  return table.keys.forColumns([prop.name]).fields.map((field) => ({ path, field, descending, nullsLast, custom }));
}

function parseReference(place: Place, prop: EntityProperty, node: Record<string, unknown>): Term[] {
  const target = prop.targetMeta as EntityMetadata;
  if (namesOnlyKey(target, node)) {
    const direction = node[target.primaryKeys[0]];
    if (prop.fieldNames?.length !== 1 || prop.targetKey || isPlain(direction)) throw unsortable(prop.name);
    return parseEntry(place, prop.name, direction);
  }
  const source = place.tree.follows(place.source, prop);
  if (source.table.byRows) throw unsortable(prop.name);
  return parseNode({ ...place, source, path: [...place.path, source] }, node);
}
