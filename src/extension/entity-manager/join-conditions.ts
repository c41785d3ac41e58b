// What filters and `populateWhere` add to a join. MikroORM merges them in key by key, which is right for few shapes.
import { isDeepStrictEqual } from 'node:util';
import { type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import { Bypass, OLD_FILTERS } from '../../base/bypass.ts';
import { flatMap } from '../../base/lists.ts';
import { isPlain } from '../../base/structural.ts';
import { convertsInJoins, filtersRelationsAlike, internalName } from '../../mikro-orm/compat.ts';
import { withoutKeepingFragments } from '../../mikro-orm/fragments.ts';
import { changesEachTime } from '../../mikro-orm/mappings.ts';
import { eachJoin, isInverseOne, isToMany, isToOne, namesProperty, propertyOf } from '../../mikro-orm/metadata.ts';
import { isPlainColumn } from '../../tables/properties.ts';
import type { Condition } from '../../tables/query/query.ts';
import { ALWAYS, anyOf } from '../../tables/query/query.ts';
import type { JoinTree } from './join-tree.ts';
import { hasAddedJoins, keptJoin, POPULATE_APART } from './joins.ts';
import { parseCondition, placeIn } from './parse-condition.ts';
import type { Read } from './read.ts';
import type { Joined, Source } from './source.ts';

type Entry = [name: string, value: unknown];

const tangled = ({ parent, prop }: Joined) =>
  keptJoin(parent.meta, prop, 'its condition is more than memory can join by');

function flatten(joined: Joined, node: unknown): Entry[] {
  if (!isPlain(node) || Object.getOwnPropertySymbols(node).length > 0) throw tangled(joined);
  return flatMap(Object.entries(node), ([name, value]): Entry[] =>
    name === '$and' && Array.isArray(value) ? flatMap(value, (item) => flatten(joined, item)) : [[name, value]],
  );
}

/** Of a join's condition, with each `$and` undone. A relation that has two hints gets its filters twice. */
function entriesOf(joined: Joined, node: unknown): Entry[] {
  const all = flatten(joined, node);
  const entries = all.filter((entry, i) => !all.slice(0, i).some((earlier) => isDeepStrictEqual(earlier, entry)));
  if (new Set(entries.map(([name]) => name)).size < entries.length) throw tangled(joined);
  return entries;
}

/** Columns that are each named once, and at most one `$or` of single columns. */
function addCondition(tree: JoinTree, joined: Joined, entries: readonly Entry[]): void {
  const { meta } = joined;
  const isColumn = ([name, value]: Entry) => {
    const prop = propertyOf(meta, name);
    const single = prop && isPlainColumn(prop, meta) && prop.fieldNames.length === 1 && prop.persist !== false;
    if (single && changesEachTime(prop) && convertsInJoins(tree.read.host.orm)) return false;
    // Version 6 writes an empty list there as it is.
    const emptyList = isPlain(value) && Object.values(value).some((list) => Array.isArray(list) && list.length === 0);
    return single && !emptyList && name !== meta.root.discriminatorColumn && !namesProperty(value);
  };
  const own = entries.filter(([name]) => name !== '$or');
  const groups = entries.filter(([name]) => name === '$or');
  const branches = flatMap(groups, ([, value]) => [value].flat()).map((branch) =>
    isPlain(branch) ? Object.entries(branch) : [],
  );
  const names = new Set(own.map(([name]) => name));
  const flat = branches.every((branch) => branch.length === 1 && isColumn(branch[0]) && !names.has(branch[0][0]));
  if (!flat || groups.length > 1 || names.size < own.length || !own.every(isColumn)) throw tangled(joined);
  if (entries.length > 0) joined.conditions.push(parseCondition(placeIn(tree, joined), Object.fromEntries(entries)));
}

export function isStrict(node: unknown): boolean {
  if (typeof node !== 'object' || node === null) return false;
  return !!(node as { __strict?: boolean }).__strict || Object.values(node).some(isStrict);
}

/** The join whose rows a relation's entry speaks of. One that no hint has made is added for it. */
function joinFor(tree: JoinTree, source: Source, prop: EntityProperty): Joined {
  if (source.searched.has(prop)) throw keptJoin(source.meta, prop, 'the condition joins it too');
  tree.multiplies ||= isToMany(prop);
  const joined = isToOne(prop) ? tree.follows(source, prop) : tree.share(source, prop);
  return prop.kind === ReferenceKind.MANY_TO_MANY ? tree.joinBeyond(joined) : joined;
}

/** `filter` is the join's part of `populateFilter`, in which those of the joins below it are nested. */
export function addFilter(tree: JoinTree, joined: Joined, filter: unknown, populateWhere: unknown = {}): void {
  const own = entriesOf(joined, populateWhere);
  for (const [name, value] of entriesOf(joined, filter ?? {})) {
    const prop = propertyOf(joined.meta, name);
    const below = prop?.targetMeta && prop.kind !== ReferenceKind.EMBEDDED && namesProperty(value);
    if (!below) own.push([name, value]);
    // MikroORM would take a strict filter below for one of this join too.
    else if (isStrict(value) || (!isToOne(prop) && !(name in (filter as object)))) throw tangled(joined);
    else addFilter(tree, joinFor(tree, joined, prop), value);
  }
  addCondition(tree, joined, own);
  joined.strict = joined.reference === 'optional' && isStrict(filter);
  const isTop = joined.parent === tree.root;
  if (joined.table.byRows && (joined.strict || (own.length > 0 && !isTop))) throw tangled(joined);
}

const REACHES_JOINS = new Bypass('populate', "a filter or 'populateWhere' has conditions that memory cannot place", {
  remedy: POPULATE_APART,
});

/** Its entries for relations. The others have no join to go to, and MikroORM drops them. */
function entriesByRelation({ root, read }: JoinTree): Map<string, unknown> {
  const { populateWhere, _populateWhere: given } = read.options;
  const found = new Map<string, unknown>();
  for (const [name, value] of Object.entries(isPlain(populateWhere) ? populateWhere : {})) {
    eachJoin(root.meta, { [name]: value }, (prop) => {
      if (!isPlain(given) || !propertyOf(root.meta, name) || !namesProperty(value)) throw REACHES_JOINS;
      if (prop.name === name) found.set(name, value);
    });
    const prop = propertyOf(root.meta, name);
    // A composite foreign key is compared on its target's alias.
    if (prop && isToOne(prop) && prop.fieldNames?.length > 1 && !found.has(name)) throw REACHES_JOINS;
  }
  return found;
}

/** MikroORM applies those options only beside a join. It counts as one a `:ref`, and the inverse of a one-to-one. */
export function refuseUnjoined(read: Read): Bypass | undefined {
  const { meta, options } = read;
  const mayApply = options.populate?.some(({ field }) => field.includes(':')) || meta.relations.some(isInverseOne);
  return mayApply && hasAddedJoins(read, []) ? REACHES_JOINS : undefined;
}

/** Puts the read's `populateFilter` and `populateWhere` on the joins. Returns what strict filters ask of an owner. */
export function addPopulateConditions(tree: JoinTree): Condition[] {
  const { root, read } = tree;
  const [filters, wheres] = [read.options.populateFilter ?? {}, entriesByRelation(tree)];
  // The database may refuse a value there. A count takes no row from those joins, so memory would never try it.
  if (read.counting && wheres.size > 0) throw REACHES_JOINS;
  return [...new Set([...Object.keys(filters), ...wheres.keys()])].flatMap((name) => {
    const prop = propertyOf(root.meta, name);
    if (!prop?.targetMeta) throw REACHES_JOINS;
    // A reference that no hint joins may be compared by its key. Older versions join a required one as optional.
    const isSure = root.children.get(prop)?.populated && filtersRelationsAlike(read.host.orm);
    if (wheres.has(name) && isToOne(prop) && !isSure) throw REACHES_JOINS;
    const joined = joinFor(tree, root, prop);
    addFilter(tree, joined, filters[name], wheres.get(name));
    if (!joined.strict) return [];
    if (prop.fieldNames.length > 1) throw tangled(joined);
    return anyOf([parseCondition(placeIn(tree), { [name]: null }), joined.where('some', ALWAYS)]);
  });
}

interface Filtering {
  applyFilters(entity: unknown, where: object, options: unknown, type: 'read'): Promise<unknown>;
}

/** Puts their entities' filters on the joins that the condition has added, as the driver does. */
export async function addJoinedFilters(tree: JoinTree): Promise<void> {
  const { host, options, filtersJoins } = tree.read;
  const alike = filtersRelationsAlike(host.orm);
  if (alike && !filtersJoins) return;
  for (const joined of [...tree.filtered, ...tree.unfiltered]) {
    // Each relation's own filter options carry over to the joins after it.
    if (joined.prop.filters !== undefined) throw tangled(joined);
    const em = options.em as unknown as Filtering;
    const filter = await withoutKeepingFragments(() =>
      em.applyFilters(internalName(joined.meta), {}, options.filters, 'read'),
    );
    const entries = entriesOf(joined, filter ?? {});
    if (entries.length === 0) continue;
    if (!alike) throw OLD_FILTERS;
    if (tree.unfiltered.includes(joined)) throw tangled(joined);
    addCondition(tree, joined, entries);
  }
}
