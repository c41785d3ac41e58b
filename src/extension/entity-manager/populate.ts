// Adds the joins for a read's populate hints to its `JoinTree`, each with its projection and order.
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

/** Says why memory cannot supply the values of a join's rows, whether SQL or memory chooses those rows. */
function obstacleToRows({ orm }: ReadHost, { hint, prop, keyOnly }: PopulateJoin): string | undefined {
  const target = prop.targetMeta as EntityMetadata;
  if (prop.polymorphic || (prop.mapToPk && !keyOnly)) return 'it is more than a foreign key';
  if (!joinMatchesFind(orm, target) || !canMapAsJoined(target, orm.driver.getPlatform())) {
    return 'a join maps its rows otherwise than a query';
  }
  // For `populate: '*'`, MikroORM 6.4 makes the join and then loads the relation again.
  if (hint.all && !keyOnly) return "'populate' is '*'";
  const lazy = lazyPropertyIn(target, hint.children);
  return lazy && `the lazy property '${lazy}' is populated`;
}

/**
 * Returns the function that turns a row in memory into a row of this join. `choice` is the join's own, not its owner's.
 */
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

/** The options that apply to one populate join. */
interface HintContext {
  /** The `fields` and `exclude` of the join's owner. */
  readonly choice: FieldChoice;
  /** The entries of `populateOrderBy` for the owner. */
  readonly orders?: readonly unknown[];
  /** Whether the join is below a collection. An order on it would then reorder that collection too. */
  readonly nested?: boolean;
}

const ordersFor = (orders: readonly unknown[], { name }: EntityProperty) =>
  orders.flatMap((order) => (isPlainObject(order) && order[name] !== undefined ? order[name] : []));

/** The sort terms for a collection. For a many-to-many they sort the pivot rows, which are in `first`. */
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

/** Makes `joined` supply the rows for a populate hint, and adds the joins for the hints below it. */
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
  context: HintContext,
): JoinedAlias {
  const { hint, prop, keyOnly } = join;
  const kept = (why: string) => keptJoinBypass(parent.meta, prop, why);
  if (parent.children.has(prop) || (keyOnly && isToOne(prop) && !hint.filter)) throw kept('it is joined twice');
  if (!isKnownHint(hint) || (keyOnly && (!isToOne(prop) || prop.targetKey)))
    throw kept('it is more than a foreign key');
  const first = tree.sharedJoin(parent, prop);
  const target = prop.kind === ReferenceKind.MANY_TO_MANY ? tree.joinPivotTarget(first) : first;
  markPopulated(tree, target, join, context);
  const orders = ordersFor(context.orders ?? [], prop);
  if (isToOne(prop)) {
    if (orders.some(namesProperty)) throw kept("'populateOrderBy' also sorts the owners");
    return first;
  }
  tree.repeatsOwners = true;
  const terms = collectionTerms(tree, first, target, orders);
  if (terms.length > 0 && context.nested) throw kept('its order also sorts the collection above it');
  if (target.populated) target.populated.terms = terms;
  return first;
}

export function addPopulateJoins(
  tree: JoinTree,
  parent: TableAlias,
  joins: readonly PopulateJoin[],
  context: HintContext,
): void {
  for (const join of joins) addPopulateJoin(tree, parent, join, context);
}

/** Whether a joined collection has an order. SQL applies that order to owners that are otherwise tied, too. */
export const joinSortsOwners = ({ joined }: JoinTree) => joined.some(({ populated }) => populated?.terms.length);
