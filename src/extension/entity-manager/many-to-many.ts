// Serves the query by which MikroORM loads a many-to-many: a find on the pivot table, with the target joined.
import type { EntityProperty } from '@mikro-orm/core';
import { Bypass, throwIfBypass } from '../../base/bypass.ts';
import { type CanonicalKey, castKey } from '../../base/column-types/codec.ts';
import { readKeyFields } from '../../base/column-types/key-field.ts';
import { flatMap, pickAt, toList } from '../../base/lists.ts';
import { runToEnd } from '../../base/pausable-work.ts';
import type { RowData } from '../../base/sql-types.ts';
import { isPlainObject } from '../../base/structural-key.ts';
import type { PivotSides } from '../../mikro-orm/mappings.ts';
import { retryWhilePending } from '../../tables/query/pending-step.ts';
import { MATCH_ALL, type SortTerm } from '../../tables/query/predicates.ts';
import { sortPositions } from '../../tables/query/sort-and-page.ts';
import { bypassForConditionSize } from './condition-size.ts';
import type { DriverRead } from './driver-read.ts';
import { addEntityFilters, addJoinFilter } from './join-conditions.ts';
import { JoinTree } from './join-tree.ts';
import { processWhere } from './page.ts';
import { conditionContext, parseJoinTarget } from './parse-condition.ts';
import { parseOrder } from './parse-order.ts';
import { joinSortsOwners, markPopulated } from './populate.ts';
import { bypassForJoinOptions, keptJoinBypass, type PopulateJoin } from './populate-joins.ts';
import { bypassForOptions, type ReadOptions } from './read-options.ts';
import { mergeRowsByKey } from './repeated-keys.ts';
import { RowCopies, referenceTargets, stitchJoins } from './stitch.ts';
import type { JoinedAlias, PopulatedJoin } from './table-alias.ts';

const BARE_OFFSET = new Bypass('option', 'a many-to-many is read with an offset and no limit', {
  remedy: "Add a 'limit'",
});

/** Reads the pivot's own rows, from memory or from SQL. */
type ReadPivot = (where: object, options: ReadOptions) => Promise<RowData[]>;

/**
 * Removes the `$or` in which the dataloader repeats each owner by the pivot's alias. That `$or` is redundant unless a
 * branch also has a condition on the target.
 */
function withoutOwners(node: unknown): unknown {
  const onlyOwner = (branch: unknown) => {
    const [own, owner] = isPlainObject(branch) && Array.isArray(branch.$and) ? branch.$and : [];
    const names =
      isPlainObject(own) && isPlainObject(owner) && Reflect.ownKeys(own).length === 0 ? Object.keys(owner) : [];
    return names.length === 1 && /^\w\d+\./.test(names[0]);
  };
  if (!isPlainObject(node)) return node;
  const { $or, ...rest } = node;
  if (Array.isArray($or) && $or.length > 0 && $or.every(onlyOwner)) return rest;
  return Array.isArray(node.$and) ? { ...node, $and: node.$and.map(withoutOwners) } : node;
}

const isEmpty = (node: unknown) => node === undefined || (isPlainObject(node) && Reflect.ownKeys(node).length === 0);

/** Splits `orderBy` into the order of the targets and that of the pivot's columns. MikroORM sets only one of them. */
function splitOrder({ orderBy }: ReadOptions, { name }: EntityProperty): [target: unknown[], pivot: unknown[]] {
  const orders = toList(orderBy) as Record<string, unknown>[];
  return [flatMap(orders, (order) => toList(order[name])), orders.filter((order) => !(name in order))];
}

function parsePivotRead(read: DriverRead, sides: PivotSides, join: PopulateJoin) {
  const { host, options } = read;
  const { name } = sides.target;
  const tree = new JoinTree(read, sides.pivot, undefined);
  const target = tree.sharedJoin(tree.root, sides.target);
  const given = withoutOwners((read.where as RowData)[name]);
  throwIfBypass(bypassForOptions(options) ?? bypassForConditionSize(given) ?? bypassForJoinOptions(read, [join]));
  if (options.offset != null && options.limit == null) throw BARE_OFFSET;
  if (target.table.rowsMode) throw keptJoinBypass(sides.pivot, sides.target, "mode: 'rows' serves no collections");
  markPopulated(tree, target, join, { choice: options, nested: true });
  const where = isEmpty(given)
    ? MATCH_ALL
    : parseJoinTarget(conditionContext(tree), target, processWhere(host, target.meta, given));
  const terms = parseOrder(tree, target, splitOrder(options, sides.target)[0]);
  // Only the target's filters apply. MikroORM 6 also joins the owners again, but they have just passed their filters.
  addJoinFilter(tree, target, options.populateFilter?.[name]);
  const pagesRows = tree.repeatsOwners && (options.limit ?? options.offset) != null;
  if (pagesRows || joinSortsOwners(tree) || target.strict) {
    throw keptJoinBypass(sides.pivot, sides.target, 'MikroORM joins more to it than memory can');
  }
  return { tree, target, where, terms };
}

type PivotPair = [link: RowData, target: RowData];

/**
 * Puts the pairs in the order that an unsorted join gives. For a few owners, PostgreSQL hashes their pivot rows and
 * scans the targets. Other databases go from each pivot row to its target.
 */
function inJoinOrder(pairs: PivotPair[], { reader, table, to }: JoinedAlias): PivotPair[] {
  if (!reader.whole || reader.ties === 'key' || table.database.dialect.syntax !== 'postgres') return pairs;
  const { keys, codecs } = reader.whole.index(to);
  // A target that the snapshot lacks, and that was fetched on a miss, comes last.
  const places = pairs.map(
    ([, row]) => keys.get(castKey(codecs, readKeyFields(to.fields, row)) as CanonicalKey)[0] ?? 2 ** 32,
  );
  return pickAt(
    pairs,
    [...pairs.keys()].sort((a, b) => places[a] - places[b]),
  );
}

/** Sorts the pairs by the read's order, which is on the targets' columns. */
async function sortByTargets(
  pairs: PivotPair[],
  { reader }: JoinedAlias,
  terms: readonly SortTerm[],
  paged: boolean,
): Promise<PivotPair[]> {
  const rows = pairs.map(([, row]) => row);
  if ((terms.length === 0 && !paged) || rows.every((row) => row === rows[0])) return pairs;
  return pickAt(
    pairs,
    await retryWhilePending(() => runToEnd(sortPositions(reader, rows, { terms, ties: 'ascending' }))),
  );
}

/** Reads only the pivot table, and takes the targets from memory. Throws a `Bypass` if that is not possible. */
export async function findThroughPivot(
  read: DriverRead,
  sides: PivotSides,
  join: PopulateJoin,
  readPivot: ReadPivot,
): Promise<RowData[]> {
  const { tree, target, where, terms } = parsePivotRead(read, sides, join);
  await addEntityFilters(tree);
  await tree.open();
  target.conditions.push(where);
  await tree.requireJoinable();
  const { limit, offset, exclude, populateFilter, ...options } = read.options;
  const [owner, name] = [sides.owner.name, sides.target.name];
  const orderBy = splitOrder(read.options, sides.target)[1];
  const links = await readPivot(
    { [owner]: (read.where as RowData)[owner] },
    { ...options, orderBy, populate: [], fields: [owner, name] },
  );

  const targets = await referenceTargets(links, target);
  const pairs = links.map((link, i) => [link, targets[i]]).filter((pair): pair is PivotPair => !!pair[1]);
  // For a page with no order, PostgreSQL also starts from the pivot rows, as that yields the first rows sooner.
  const byLinks = orderBy.length > 0 || (limit != null && terms.length === 0);
  const sorted = await sortByTargets(
    byLinks ? pairs : inJoinOrder(pairs, target),
    target,
    terms,
    limit != null && orderBy.length === 0,
  );
  const nested = new RowCopies();
  const page = sorted.slice(offset ?? 0, limit == null ? undefined : (offset ?? 0) + limit);
  const rows = page.map(([link, row]) => ({ ...link, [name]: nested.add(row, target.populated as PopulatedJoin) }));
  await stitchJoins(nested, target, undefined);
  tree.countHits();
  return mergeRowsByKey(read, rows);
}
