// The query by which MikroORM loads a many-to-many: that of its pivot, with the target joined.
import type { EntityProperty } from '@mikro-orm/core';
import { Bypass, refuseIf } from '../base/bypass.ts';
import { flatMap, listOf, unique } from '../base/lists.ts';
import type { Data } from '../base/sql.ts';
import { isPlain } from '../base/structural.ts';
import type { PivotSides } from '../mikro-orm/mappings.ts';
import { arrange } from '../query/arrange.ts';
import { settle } from '../query/pending.ts';
import { ALWAYS } from '../query/query.ts';
import { processed } from './cursor.ts';
import { addFilter, addJoinedFilters } from './join-conditions.ts';
import { JoinTree } from './join-tree.ts';
import { type Join, keptJoin, refuseJoinOptions } from './joins.ts';
import { type ReadOptions, refuseOptions } from './options.ts';
import { parseTarget, placeIn } from './parse-condition.ts';
import { parseOrder } from './parse-order.ts';
import { populateWith, sortsOwners } from './populate.ts';
import type { Read } from './read.ts';
import { refuseSize } from './size.ts';
import type { Joined, Populated } from './source.ts';
import { Copies, stitch, targetsOf } from './stitch.ts';

const BARE_OFFSET = new Bypass('option', 'a many-to-many is read with an offset and no limit', {
  remedy: "Add a 'limit'",
});

/** Reads the pivot's own rows, from memory or from SQL. */
type ReadPivot = (where: object, options: ReadOptions) => Promise<Data[]>;

/** The dataloader names each owner again, by the pivot's alias, which adds nothing unless it has a condition too. */
function withoutOwners(node: unknown): unknown {
  const onlyOwner = (branch: unknown) => {
    const [own, owner] = isPlain(branch) && Array.isArray(branch.$and) ? branch.$and : [];
    const names = isPlain(own) && isPlain(owner) && Reflect.ownKeys(own).length === 0 ? Object.keys(owner) : [];
    return names.length === 1 && /^\w\d+\./.test(names[0]);
  };
  if (!isPlain(node)) return node;
  const { $or, ...rest } = node;
  if (Array.isArray($or) && $or.length > 0 && $or.every(onlyOwner)) return rest;
  return Array.isArray(node.$and) ? { ...node, $and: node.$and.map(withoutOwners) } : node;
}

const isEmpty = (node: unknown) => node === undefined || (isPlain(node) && Reflect.ownKeys(node).length === 0);

/** The order of the targets, and that of the pivot's own columns. MikroORM gives one or the other. */
function ordersOf({ orderBy }: ReadOptions, { name }: EntityProperty): [target: unknown[], pivot: unknown[]] {
  const orders = listOf(orderBy) as Record<string, unknown>[];
  return [flatMap(orders, (order) => listOf(order[name])), orders.filter((order) => !(name in order))];
}

function parse(read: Read, sides: PivotSides, join: Join) {
  const { host, options } = read;
  const { name } = sides.target;
  const tree = new JoinTree(read, sides.pivot, undefined);
  const target = tree.share(tree.root, sides.target);
  const given = withoutOwners((read.where as Data)[name]);
  refuseIf(refuseOptions(options) ?? refuseSize(given) ?? refuseJoinOptions(read, [join]));
  if (options.offset != null && options.limit == null) throw BARE_OFFSET;
  if (target.table.byRows) throw keptJoin(sides.pivot, sides.target, "mode: 'rows' serves no collections");
  populateWith(tree, target, join, { choice: options, nested: true });
  const where = isEmpty(given) ? ALWAYS : parseTarget(placeIn(tree), target, processed(host, target.meta, given));
  const terms = parseOrder(tree, target, ordersOf(options, sides.target)[0]);
  // Version 6 joins the owners again, by the filters that they have just passed.
  addFilter(tree, target, options.populateFilter?.[name]);
  const pagesRows = tree.multiplies && (options.limit ?? options.offset) != null;
  if (pagesRows || sortsOwners(tree) || target.strict) {
    throw keptJoin(sides.pivot, sides.target, 'MikroORM joins more to it than memory can');
  }
  return { tree, target, where, terms };
}

/** Puts the pivot rows in the order of their targets. */
async function inOrder(pairs: [Data, Data][], target: Joined, terms: ReturnType<typeof parseOrder>, paged: boolean) {
  if (terms.length === 0 && !paged) return pairs;
  const rows = unique(pairs.map(([, row]) => row));
  const sorted = await settle(() => arrange(target.reader, rows, { terms, ties: 'ascending', limit: Infinity }));
  const places = new Map(sorted.map((row, place) => [row, place]));
  return pairs.sort(([, a], [, b]) => (places.get(a) as number) - (places.get(b) as number));
}

/** Reads the pivot alone, and takes the targets from memory. Throws a `Bypass` if that cannot be done. */
export async function findThroughPivot(
  read: Read,
  sides: PivotSides,
  join: Join,
  readPivot: ReadPivot,
): Promise<Data[]> {
  const { tree, target, where, terms } = parse(read, sides, join);
  await addJoinedFilters(tree);
  await tree.open();
  target.conditions.push(where);
  await tree.rehearse();
  const { limit, offset, exclude, populateFilter, ...options } = read.options;
  const [owner, name] = [sides.owner.name, sides.target.name];
  const orderBy = ordersOf(read.options, sides.target)[1];
  const links = await readPivot(
    { [owner]: (read.where as Data)[owner] },
    { ...options, orderBy, populate: [], fields: [owner, name] },
  );

  const targets = await targetsOf(links, target);
  const pairs = links.map((link, i) => [link, targets[i]]).filter((pair): pair is [Data, Data] => !!pair[1]);
  const sorted = await inOrder(pairs, target, terms, limit != null && orderBy.length === 0);
  const nested = new Copies();
  const page = sorted.slice(offset ?? 0, limit == null ? undefined : (offset ?? 0) + limit);
  const rows = page.map(([link, row]) => ({ ...link, [name]: nested.add(row, target.populated as Populated) }));
  await stitch(nested, target, undefined);
  tree.countHits();
  return rows;
}
