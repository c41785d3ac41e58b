// Parses the `orderBy` that the driver receives into sort terms. Throws a `Bypass` for anything it does not understand.
import { type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { flatMap } from '../../base/lists.ts';
import { isPlainObject } from '../../base/structural-key.ts';
import { isToOne } from '../../mikro-orm/metadata.ts';
import { isRawKey } from '../../mikro-orm/raw-fragments.ts';
import { embeddedPropertyOf, isPlainColumn } from '../../tables/comparable-properties.ts';
import type { MemoryJoin, SortTerm } from '../../tables/query/predicates.ts';
import { orderBypass } from '../../tables/query/sort-keys.ts';
import type { JoinTree } from './join-tree.ts';
import { namesOnlyKey } from './parse-condition.ts';
import type { TableAlias } from './table-alias.ts';

const DIRECTION = /^(asc|desc)(?: nulls (first|last))?$/;
const NUMERIC_DIRECTIONS = new Map<unknown, string>([
  [1, 'asc'],
  [-1, 'desc'],
]);

interface OrderContext {
  readonly tree: JoinTree;
  readonly source: TableAlias;
  readonly within: readonly EntityProperty[];
  readonly path: readonly MemoryJoin[];
}

/** `orderBy` names properties of `source`. `path` is the chain of joins from the sorted rows to that alias. */
export function parseOrder(
  tree: JoinTree,
  source: TableAlias,
  orderBy: unknown,
  path: readonly MemoryJoin[] = [],
): SortTerm[] {
  return parseNode({ tree, source, within: [], path }, orderBy ?? []);
}

function parseNode(context: OrderContext, node: unknown): SortTerm[] {
  return flatMap(Array.isArray(node) ? node : [node], (item) => {
    if (!isPlainObject(item) || Reflect.ownKeys(item).some(isRawKey)) throw orderBypass('the order has raw SQL');
    return flatMap(Object.keys(item), (name) => parseEntry(context, name, item[name]));
  });
}

const unsortable = (name: string) => orderBypass(`the order by '${name}' needs the database`);

function parseEntry(context: OrderContext, name: string, value: unknown): SortTerm[] {
  const { tree, source, within, path } = context;
  const prop = embeddedPropertyOf(source.meta, within, name);
  if (prop?.kind === ReferenceKind.EMBEDDED && !prop.array)
    return parseNode({ ...context, within: [...within, prop] }, value);
  if (prop && isToOne(prop) && isPlainObject(value) && within.length === 0) return parseReference(context, prop, value);
  const direction = typeof value === 'string' ? value.toLowerCase() : NUMERIC_DIRECTIONS.get(value);
  const match = DIRECTION.exec(direction ?? '');
  const { table, meta } = source;
  if (!match || !prop || !table || !isPlainColumn(prop, meta)) throw unsortable(name);
  tree.noteComparison(source, prop);
  const [, way, nulls] = match;
  const descending = way === 'desc';
  const nullsLast = nulls ? nulls === 'last' : table.database.dialect.nullsLast !== descending;
  const custom = prop.customOrder;
  return table.keys.forColumns([prop.name]).fields.map((field) => ({ path, field, descending, nullsLast, custom }));
}

function parseReference(context: OrderContext, prop: EntityProperty, node: Record<string, unknown>): SortTerm[] {
  const target = prop.targetMeta as EntityMetadata;
  if (namesOnlyKey(target, node)) {
    const direction = node[target.primaryKeys[0]];
    if (prop.fieldNames?.length !== 1 || prop.targetKey || isPlainObject(direction)) throw unsortable(prop.name);
    return parseEntry(context, prop.name, direction);
  }
  const source = context.tree.followReference(context.source, prop);
  if (source.table.rowsMode) throw unsortable(prop.name);
  return parseNode({ ...context, source, path: [...context.path, source] }, node);
}
