// The query by which MikroORM loads a many-to-many: that of its pivot, with the target joined.
import type { EntityProperty } from '@mikro-orm/core';
import { Bypass, refuseIf } from '../../base/bypass.ts';
import { castKey, type Key } from '../../base/column-types/codec.ts';
import { valuesOf } from '../../base/column-types/field.ts';
import { flatMap, listOf, pick } from '../../base/lists.ts';
import type { Data } from '../../base/sql.ts';
import { isPlain } from '../../base/structural.ts';
import { finish } from '../../base/work.ts';
import type { PivotSides } from '../../mikro-orm/mappings.ts';
import { sortAll } from '../../tables/query/arrange.ts';
import { settle } from '../../tables/query/pending.ts';
import { ALWAYS, type Term } from '../../tables/query/query.ts';
import { processed } from './cursor.ts';
import { addFilter, addJoinedFilters } from './join-conditions.ts';
import { JoinTree } from './join-tree.ts';
import { type Join, keptJoin, refuseJoinOptions } from './joins.ts';
import { type ReadOptions, refuseOptions } from './options.ts';
import { parseTarget, placeIn } from './parse-condition.ts';
import { parseOrder } from './parse-order.ts';
import { populateWith, sortsOwners } from './populate.ts';
import type { Read } from './read.ts';
import { mergedByKey } from './repeated-keys.ts';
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

type Pair = [link: Data, target: Data];

/** For a few owners, PostgreSQL hashes their links and scans the targets. Other databases go from link to target. */
function asJoined(pairs: Pair[], { reader, table, to }: Joined): Pair[] {
  if (!reader.whole || reader.ties === 'key' || table.database.dialect.syntax !== 'postgres') return pairs;
  const { keys, codecs } = reader.whole.index(to);
  // A row that only the database has given comes last.
  const places = pairs.map(([, row]) => keys.get(castKey(codecs, valuesOf(to.fields, row)) as Key)[0] ?? 2 ** 32);
  return pick(
    pairs,
    [...pairs.keys()].sort((a, b) => places[a] - places[b]),
  );
}

/** Puts the pivot rows in the order of their targets. */
async function inOrder(pairs: Pair[], { reader }: Joined, terms: readonly Term[], paged: boolean): Promise<Pair[]> {
  const rows = pairs.map(([, row]) => row);
  if ((terms.length === 0 && !paged) || rows.every((row) => row === rows[0])) return pairs;
  return pick(pairs, await settle(() => finish(sortAll(reader, rows, { terms, ties: 'ascending' }))));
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
  const pairs = links.map((link, i) => [link, targets[i]]).filter((pair): pair is Pair => !!pair[1]);
  // For a page with no order, PostgreSQL too goes from link to target, as that gives the first rows sooner.
  const byLinks = orderBy.length > 0 || (limit != null && terms.length === 0);
  const sorted = await inOrder(
    byLinks ? pairs : asJoined(pairs, target),
    target,
    terms,
    limit != null && orderBy.length === 0,
  );
  const nested = new Copies();
  const page = sorted.slice(offset ?? 0, limit == null ? undefined : (offset ?? 0) + limit);
  const rows = page.map(([link, row]) => ({ ...link, [name]: nested.add(row, target.populated as Populated) }));
  await stitch(nested, target, undefined);
  tree.countHits();
  return mergedByKey(read, rows);
}
