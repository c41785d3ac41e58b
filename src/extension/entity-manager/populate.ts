// Adds to a query the joins that its populate hints make.
import { type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { isPlainObject } from '../../base/structural-key.ts';
import { collectionOrder, emptyPropsListedByJoin, joinMatchesFind } from '../../mikro-orm/compat.ts';
import { isToOne, namesProperty } from '../../mikro-orm/metadata.ts';
import type { PopulateHint } from '../../mikro-orm/populate-hints.ts';
import type { SortTerm } from '../../tables/query/predicates.ts';
import type { ReadHost } from './driver-read.ts';
import type { JoinTree } from './join-tree.ts';
import { canMapAsJoined } from './joined-row.ts';
import { parseOrder } from './parse-order.ts';
import { keptJoinBypass, lazyPropertyIn, type PopulateJoin } from './populate-joins.ts';
import { choiceBelow, type FieldChoice, isPartialChoice, joinedProjection, type RowProjection } from './projection.ts';
import type { JoinedAlias, TableAlias } from './table-alias.ts';

const KNOWN_HINT_FIELDS = new Set(['field', 'strategy', 'all', 'filter', 'children']);

const isKnownHint = (hint: PopulateHint) =>
  Object.entries(hint).every(([name, value]) => value === undefined || KNOWN_HINT_FIELDS.has(name));

/** What keeps the rows of a join from being those in memory, whoever chooses them. */
function obstacleToRows({ orm }: ReadHost, { hint, prop, keyOnly }: PopulateJoin): string | undefined {
  const target = prop.targetMeta as EntityMetadata;
  if (prop.polymorphic || (prop.mapToPk && !keyOnly)) return 'it is more than a foreign key';
  if (!joinMatchesFind(orm, target) || !canMapAsJoined(target, orm.driver.getPlatform())) {
    return 'a join maps its rows otherwise than a query';
  }
  // Version 6.4 makes such a join, and then loads the relation again.
  if (hint.all && !keyOnly) return "'populate' is '*'";
  const lazy = lazyPropertyIn(target, hint.children);
  return lazy && `the lazy property '${lazy}' is populated`;
}

/** How a join's rows are made of those in memory. `choice` is that of the join itself. */
export function projectionForJoin(host: ReadHost, join: PopulateJoin, choice: FieldChoice): RowProjection {
  const { owner, prop, hint, keyOnly, tables } = join;
  const inPart = tables[0]?.rowsMode && isPartialChoice(choice) ? "mode: 'rows' serves only whole rows" : undefined;
  const obstacle = inPart ?? obstacleToRows(host, join);
  if (obstacle) throw keptJoinBypass(owner, prop, obstacle);
  const project = joinedProjection(host, prop.targetMeta as EntityMetadata, choice, hint.children ?? []);
  const listed = keyOnly ? [] : emptyPropsListedByJoin(host.orm, owner, prop);
  if (listed.length === 0) return project;
  return (row) => {
    const joined = project(row);
    for (const name of listed) if (!(name in joined)) joined[name] = undefined;
    return joined;
  };
}

/** How the hints stand around one join. */
export interface HintContext {
  /** That of the join's owner. */
  readonly choice: FieldChoice;
  /** The entries of `populateOrderBy` for the owner. */
  readonly orders?: readonly unknown[];
  /** It is joined below a collection, whose order its own would change. */
  readonly nested?: boolean;
}

const ordersFor = (orders: readonly unknown[], { name }: EntityProperty) =>
  orders.flatMap((order) => (isPlainObject(order) && order[name] !== undefined ? order[name] : []));

/** Of a collection's rows, or for a many-to-many of its pivot's. */
function collectionTerms(
  tree: JoinTree,
  first: JoinedAlias,
  target: JoinedAlias,
  orders: readonly unknown[],
): SortTerm[] {
  const { prop, parent } = first;
  const [path, count] = [target === first ? [] : [target], tree.joined.length];
  const fixed =
    prop.fixedOrder && first.meta.props.find(({ fieldNames }) => String(fieldNames) === prop.fixedOrderColumn);
  const terms = [
    ...parseOrder(tree, target, orders, path),
    ...(prop.fixedOrder
      ? parseOrder(tree, first, { [fixed ? fixed.name : (prop.fixedOrderColumn as string)]: 'asc' })
      : []),
    ...parseOrder(tree, target, collectionOrder(prop.orderBy, target.meta), path),
  ];
  const reaches = tree.joined.length > count || terms.some((term) => term.path.length > path.length);
  if (reaches) throw keptJoinBypass(parent.meta, prop, 'it is sorted by another table');
  return terms;
}

/** Has `joined` give the rows for a hint, and joins what the hints below that ask for. */
export function markPopulated(
  tree: JoinTree,
  joined: JoinedAlias,
  join: PopulateJoin,
  { choice, nested }: HintContext,
): void {
  const own = choiceBelow(choice, join.prop);
  joined.populated = { join, project: projectionForJoin(tree.read.host, join, own), terms: [] };
  if (!join.keyOnly)
    addPopulateJoins(tree, joined, join.children, { choice: own, nested: nested || !isToOne(join.prop) });
}

export function addPopulateJoin(
  tree: JoinTree,
  parent: TableAlias,
  join: PopulateJoin,
  hinting: HintContext,
): JoinedAlias {
  const { hint, prop, keyOnly } = join;
  const kept = (why: string) => keptJoinBypass(parent.meta, prop, why);
  if (parent.children.has(prop) || (keyOnly && isToOne(prop) && !hint.filter)) throw kept('it is joined twice');
  if (!isKnownHint(hint) || (keyOnly && (!isToOne(prop) || prop.targetKey)))
    throw kept('it is more than a foreign key');
  const first = tree.sharedJoin(parent, prop);
  const target = prop.kind === ReferenceKind.MANY_TO_MANY ? tree.joinPivotTarget(first) : first;
  markPopulated(tree, target, join, hinting);
  const orders = ordersFor(hinting.orders ?? [], prop);
  if (isToOne(prop)) {
    if (orders.some(namesProperty)) throw kept("'populateOrderBy' also sorts the owners");
    return first;
  }
  tree.repeatsOwners = true;
  const terms = collectionTerms(tree, first, target, orders);
  if (terms.length > 0 && hinting.nested) throw kept('its order also sorts the collection above it');
  if (target.populated) target.populated.terms = terms;
  return first;
}

export function addPopulateJoins(
  tree: JoinTree,
  parent: TableAlias,
  joins: readonly PopulateJoin[],
  hinting: HintContext,
): void {
  for (const join of joins) addPopulateJoin(tree, parent, join, hinting);
}

/** Whether a joined collection has an order, which SQL also applies to owners that are otherwise tied. */
export const joinSortsOwners = ({ joined }: JoinTree) => joined.some(({ populated }) => populated?.terms.length);
