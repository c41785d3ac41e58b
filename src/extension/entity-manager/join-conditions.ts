// Adds filters and `populateWhere` to the joins of a `JoinTree`. MikroORM merges these into a join's condition key by
// key, which equals a plain AND only for simple shapes. Any other shape throws a `Bypass`.
import { isDeepStrictEqual } from 'node:util';
import { type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { Bypass, RELATION_FILTERS_UNSUPPORTED } from '../../base/bypass.ts';
import { flatMap } from '../../base/lists.ts';
import { isPlainObject } from '../../base/structural-key.ts';
import { convertsInJoins, filtersRelationsUniformly, internalEntityName } from '../../mikro-orm/compat.ts';
import { changesIfConvertedTwice } from '../../mikro-orm/mappings.ts';
import { forEachJoin, isInverseOne, isToMany, isToOne, namesProperty, propertyOf } from '../../mikro-orm/metadata.ts';
import { withoutKeepingFragments } from '../../mikro-orm/raw-fragments.ts';
import { isPlainColumn } from '../../tables/comparable-properties.ts';
import type { Predicate } from '../../tables/query/predicates.ts';
import { disjunction, MATCH_ALL } from '../../tables/query/predicates.ts';
import type { DriverRead } from './driver-read.ts';
import type { JoinTree } from './join-tree.ts';
import { conditionContext, parseCondition } from './parse-condition.ts';
import { hasAddedJoins, keptJoinBypass, USE_SELECT_IN } from './populate-joins.ts';
import type { JoinedAlias, TableAlias } from './table-alias.ts';

type ConditionEntry = [name: string, value: unknown];

const conditionTooComplex = ({ parent, prop }: JoinedAlias) =>
  keptJoinBypass(parent.meta, prop, 'its condition is more than memory can join by');

function flatten(joined: JoinedAlias, node: unknown): ConditionEntry[] {
  if (!isPlainObject(node) || Object.getOwnPropertySymbols(node).length > 0) throw conditionTooComplex(joined);
  return flatMap(Object.entries(node), ([name, value]): ConditionEntry[] =>
    name === '$and' && Array.isArray(value) ? flatMap(value, (item) => flatten(joined, item)) : [[name, value]],
  );
}

/**
 * Lists the entries of a join's condition, with `$and` flattened. Duplicates are dropped, since a relation with two
 * hints gets its filters twice.
 */
function entriesOf(joined: JoinedAlias, node: unknown): ConditionEntry[] {
  const all = flatten(joined, node);
  const entries = all.filter((entry, i) => !all.slice(0, i).some((earlier) => isDeepStrictEqual(earlier, entry)));
  if (new Set(entries.map(([name]) => name)).size < entries.length) throw conditionTooComplex(joined);
  return entries;
}

/** Adds a condition to a join. It may name each column once, and have at most one `$or` of single columns. */
function addCondition(tree: JoinTree, joined: JoinedAlias, entries: readonly ConditionEntry[]): void {
  const { meta } = joined;
  const isColumn = ([name, value]: ConditionEntry) => {
    const prop = propertyOf(meta, name);
    const single = prop && isPlainColumn(prop, meta) && prop.fieldNames.length === 1 && prop.persist !== false;
    if (single && changesIfConvertedTwice(prop) && convertsInJoins(tree.read.host.orm)) return false;
    // MikroORM 6 writes an empty list into a join's condition as it is, without special handling.
    const emptyList =
      isPlainObject(value) && Object.values(value).some((list) => Array.isArray(list) && list.length === 0);
    return single && !emptyList && name !== meta.root.discriminatorColumn && !namesProperty(value);
  };
  const own = entries.filter(([name]) => name !== '$or');
  const groups = entries.filter(([name]) => name === '$or');
  const branches = flatMap(groups, ([, value]) => [value].flat()).map((branch) =>
    isPlainObject(branch) ? Object.entries(branch) : [],
  );
  const names = new Set(own.map(([name]) => name));
  const flat = branches.every((branch) => branch.length === 1 && isColumn(branch[0]) && !names.has(branch[0][0]));
  if (!flat || groups.length > 1 || names.size < own.length || !own.every(isColumn)) throw conditionTooComplex(joined);
  if (entries.length > 0)
    joined.conditions.push(parseCondition(conditionContext(tree, joined), Object.fromEntries(entries)));
}

/** Whether a filter in this condition is `strict`: one that also hides the owner of each row that it hides. */
function isStrictFilter(node: unknown): boolean {
  if (typeof node !== 'object' || node === null) return false;
  return !!(node as { __strict?: boolean }).__strict || Object.values(node).some(isStrictFilter);
}

/** Returns the join that a condition on the relation `prop` applies to, adding it if no populate hint has. */
function joinFor(tree: JoinTree, source: TableAlias, prop: EntityProperty): JoinedAlias {
  if (source.searchedCollections.has(prop)) throw keptJoinBypass(source.meta, prop, 'the condition joins it too');
  tree.repeatsOwners ||= isToMany(prop);
  const joined = isToOne(prop) ? tree.followReference(source, prop) : tree.sharedJoin(source, prop);
  return prop.kind === ReferenceKind.MANY_TO_MANY ? tree.joinPivotTarget(joined) : joined;
}

/** Applies a join's part of `populateFilter` and `populateWhere`. Filters for deeper joins are nested in `filter`. */
export function addJoinFilter(tree: JoinTree, joined: JoinedAlias, filter: unknown, populateWhere: unknown = {}): void {
  const own = entriesOf(joined, populateWhere);
  for (const [name, value] of entriesOf(joined, filter ?? {})) {
    const prop = propertyOf(joined.meta, name);
    const below = prop?.targetMeta && prop.kind !== ReferenceKind.EMBEDDED && namesProperty(value);
    if (!below) own.push([name, value]);
    // MikroORM would treat a strict filter of a deeper join as making this join strict too.
    else if (isStrictFilter(value) || (!isToOne(prop) && !(name in (filter as object))))
      throw conditionTooComplex(joined);
    else addJoinFilter(tree, joinFor(tree, joined, prop), value);
  }
  addCondition(tree, joined, own);
  joined.strict = joined.reference === 'optional' && isStrictFilter(filter);
  const isTop = joined.parent === tree.root;
  if (joined.table.rowsMode && (joined.strict || (own.length > 0 && !isTop))) throw conditionTooComplex(joined);
}

const UNPLACEABLE_CONDITIONS = new Bypass(
  'populate',
  "a filter or 'populateWhere' has conditions that memory cannot place",
  {
    remedy: USE_SELECT_IN,
  },
);

/** The entries of `populateWhere` that name relations. MikroORM drops the others, as they belong to no join. */
function entriesByRelation({ root, read }: JoinTree): Map<string, unknown> {
  const { populateWhere, _populateWhere: given } = read.options;
  const found = new Map<string, unknown>();
  for (const [name, value] of Object.entries(isPlainObject(populateWhere) ? populateWhere : {})) {
    forEachJoin(root.meta, { [name]: value }, (prop) => {
      if (!isPlainObject(given) || !propertyOf(root.meta, name) || !namesProperty(value)) throw UNPLACEABLE_CONDITIONS;
      if (prop.name === name) found.set(name, value);
    });
    const prop = propertyOf(root.meta, name);
    // MikroORM compares a composite foreign key on the target's alias, so even a bare key needs the join.
    if (prop && isToOne(prop) && prop.fieldNames?.length > 1 && !found.has(name)) throw UNPLACEABLE_CONDITIONS;
  }
  return found;
}

/**
 * For a read with no populate joins. MikroORM applies `populateWhere` and `populateFilter` only to a query that has a
 * join, but it counts a `:ref` hint and the inverse side of a one-to-one as joins.
 */
export function bypassForImplicitJoins(read: DriverRead): Bypass | undefined {
  const { meta, options } = read;
  const mayApply = options.populate?.some(({ field }) => field.includes(':')) || meta.relations.some(isInverseOne);
  return mayApply && hasAddedJoins(read, []) ? UNPLACEABLE_CONDITIONS : undefined;
}

/** Puts `populateFilter` and `populateWhere` on the joins. Returns the conditions that strict filters put on owners. */
export function addPopulateConditions(tree: JoinTree): Predicate[] {
  const { root, read } = tree;
  const [filters, wheres] = [read.options.populateFilter ?? {}, entriesByRelation(tree)];
  // The database may reject a value in `populateWhere`. A count reads no joined rows, so memory would not notice.
  if (read.counting && wheres.size > 0) throw UNPLACEABLE_CONDITIONS;
  return [...new Set([...Object.keys(filters), ...wheres.keys()])].flatMap((name) => {
    const prop = propertyOf(root.meta, name);
    if (!prop?.targetMeta) throw UNPLACEABLE_CONDITIONS;
    // Without a populate join, MikroORM may compare the foreign key instead. Older versions also join a required
    // reference as an optional one.
    const isSure = root.children.get(prop)?.populated && filtersRelationsUniformly(read.host.orm);
    if (wheres.has(name) && isToOne(prop) && !isSure) throw UNPLACEABLE_CONDITIONS;
    const joined = joinFor(tree, root, prop);
    addJoinFilter(tree, joined, filters[name], wheres.get(name));
    if (!joined.strict) return [];
    if (prop.fieldNames.length > 1) throw conditionTooComplex(joined);
    return disjunction([parseCondition(conditionContext(tree), { [name]: null }), joined.where('some', MATCH_ALL)]);
  });
}

interface FilteringManager {
  applyFilters(entity: unknown, where: object, options: unknown, type: 'read'): Promise<unknown>;
}

/** Applies each entity's filters to the joins that the read's condition has added, as the driver does. */
export async function addEntityFilters(tree: JoinTree): Promise<void> {
  const { host, options, filtersJoins, prepared } = tree.read;
  const uniform = filtersRelationsUniformly(host.orm);
  if (uniform && !filtersJoins) return;
  for (const joined of [...tree.conditionJoins, ...tree.keyConditionJoins]) {
    // MikroORM carries a relation's own `filters` option over to the joins after it, which is not modelled here.
    if (joined.prop.filters !== undefined) throw conditionTooComplex(joined);
    prepared?.context?.consult(joined.meta, options.filters);
    const em = options.em as unknown as FilteringManager;
    const filter = await withoutKeepingFragments(() =>
      em.applyFilters(internalEntityName(joined.meta), {}, options.filters, 'read'),
    );
    const entries = entriesOf(joined, filter ?? {});
    if (entries.length === 0) continue;
    if (!uniform) throw RELATION_FILTERS_UNSUPPORTED;
    if (tree.keyConditionJoins.includes(joined)) throw conditionTooComplex(joined);
    addCondition(tree, joined, entries);
  }
}
