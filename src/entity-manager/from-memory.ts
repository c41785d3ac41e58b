// Reads of a cached table that memory answers by itself. Each throws a `Bypass` if it cannot.
import { type EntityManager, helper, QueryFlag } from '@mikro-orm/core';
import { Bypass, refuseIf } from '../base/bypass.ts';
import type { Data } from '../base/sql.ts';
import { targetKeysOf } from '../mikro-orm/metadata.ts';
import { arrange } from '../query/arrange.ts';
import { orderBypass } from '../query/order.ts';
import { settle } from '../query/pending.ts';
import type { Arrangement, Condition, OneOf, Term } from '../query/query.ts';
import { allOf, conjuncts } from '../query/query.ts';
import { select } from '../query/select.ts';
import type { IndexSpec } from '../snapshot/key.ts';
import type { OnMiss } from '../snapshot/snapshot.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { hasCursor, type Page, pageOf } from './cursor.ts';
import { intentOf, wantsFirst } from './intent.ts';
import { addJoinedFilters, addPopulateConditions } from './join-conditions.ts';
import { JoinTree } from './join-tree.ts';
import { type Join, lazyPropertyIn, POPULATE_APART, refuseJoinOptions } from './joins.ts';
import { refuseOptions } from './options.ts';
import { parseCondition, placeIn } from './parse-condition.ts';
import { parseOrder } from './parse-order.ts';
import { populateAll, sortsOwners } from './populate.ts';
import { isPartial, ownProjection } from './projection.ts';
import type { Read } from './read.ts';
import { refuseSize } from './size.ts';
import { lateJoins, stitch, surviving } from './stitch.ts';

const BARE_OFFSET = new Bypass('option', 'this database may refuse an offset without a limit', {
  remedy: "Add a 'limit'",
});
const SORTS_OWNERS = orderBypass(
  "a joined collection's order also sorts the owners",
  "Add an 'orderBy' for the owners",
);
const COMPOSITE_COUNT = new Bypass('populate', 'SQLite may refuse to count a composite key across a join', {
  remedy: "Count without 'populate'",
});
const ACROSS_COLLECTION = new Bypass('populate', 'MikroORM pages across a joined collection in a way of its own', {
  remedy: POPULATE_APART,
});
const REPEATS = new Bypass('condition', 'the condition joins a collection, which repeats its owners', {
  remedy: "Use '$some'",
});
const MORE_THAN_A_KEY = new Bypass('condition', "in mode: 'rows', only whole rows are served, by equality on columns", {
  remedy: "Look them up by a unique key alone, or use mode: 'table'",
});

const EVERY_ROW: Page = { orderBy: undefined, limit: undefined, offset: undefined };

interface Query {
  readonly tree: JoinTree;
  readonly condition: Condition;
  readonly arrangement: Arrangement;
}

function refuseForRowsMode({ options }: Read, condition: Condition, terms: readonly Term[]): Bypass | undefined {
  const isEquality = (part: Condition) => (part.kind === 'in' || part.kind === 'null') && !part.negated;
  const plain = conjuncts(condition).every(isEquality) && terms.every(({ path }) => path.length === 0);
  return plain && !isPartial(options) && !hasCursor(options) ? undefined : MORE_THAN_A_KEY;
}

/** Across a collection, MikroORM chooses the page in a subquery. That has no join's filter, and sorts by `min()`. */
function refusePage({ read, root, joined }: JoinTree, { terms, limit, offset }: Arrangement): Bypass | undefined {
  const { host, meta, options } = read;
  if (limit === undefined && !offset) return undefined;
  if (options.flags?.includes(QueryFlag.DISABLE_PAGINATE)) {
    const collects = joined.some(({ populated, reference }) => populated && !reference);
    return limit === 1 && !offset && !collects ? undefined : ACROSS_COLLECTION;
  }
  const isOdd = ({ path, field, custom }: Term) => {
    const prop = ((path.at(-1) as typeof root | undefined) ?? root).meta.properties[field.property];
    return custom || prop.enum || prop.fieldNames.length > 1 || prop.persist === false;
  };
  const hides = joined.some(({ reference, conditions }) => reference && conditions.length > 0);
  const composite = meta.compositePK && host.database.dialect.syntax !== 'postgres';
  return hides || composite || terms.some(isOdd) ? ACROSS_COLLECTION : undefined;
}

/** Judges the read's shape, before any load. */
function parse(read: Read, table: CachedTable, joins: readonly Join[], page: () => Page): Query {
  const { meta, where, options } = read;
  const tree = new JoinTree(read, meta, table);
  refuseIf(refuseOptions(options) ?? refuseSize(where) ?? refuseJoinOptions(read, joins));
  const { orderBy, limit, offset, backwards, where: beyond } = page();
  if (offset !== undefined && limit === undefined && table.database.dialect.syntax !== 'postgres') throw BARE_OFFSET;

  populateAll(tree, tree.root, joins, { choice: options, orders: [options.populateOrderBy ?? []].flat() });
  const parts = [parseCondition(placeIn(tree), where ?? {})];
  if (beyond) parts.push(parseCondition({ ...placeIn(tree), sorted: true }, beyond));
  const terms = parseOrder(tree, tree.root, orderBy);
  if (table.byRows) refuseIf(refuseForRowsMode(read, allOf(parts), terms));
  if (joins.length > 0) parts.push(...addPopulateConditions(tree));

  const direction = backwards ? 'descending' : 'ascending';
  const arrangement = {
    terms,
    limit,
    offset,
    ties: table.byRows || sortsOwners(tree) ? 'refused' : direction,
  } as const;
  if (tree.multiplies) refuseIf(refusePage(tree, arrangement));
  return { tree, condition: allOf(parts), arrangement };
}

function holdsReference({ meta, options }: Read): boolean {
  for (const entity of options.em.getUnitOfWork().getIdentityMap().getStore(meta.root).values()) {
    if (!helper(entity).isInitialized()) return true;
  }
  return false;
}

function onMissOf(read: Read, { settings }: CachedTable, { names }: IndexSpec, keys: number): OnMiss {
  const { meta, options } = read;
  const referable = names.every((name) => meta.primaryKeys.includes(name) || targetKeysOf(meta).includes(name));
  // MikroORM loads references one by one through `init`, or by a list of keys. It turns one into null if its row
  // is not returned, so that answer must be the database's.
  if (referable && (intentOf(options) === 'load' || options.visited || (keys > 0 && holdsReference(read))))
    return 'always';
  return settings.fallback ? 'once' : 'never';
}

async function rowsOf({ tree, condition, arrangement }: Query): Promise<readonly Data[]> {
  if (tree.filtered.length + tree.unfiltered.length > 0) await addJoinedFilters(tree);
  const opening = tree.open();
  if (opening) await opening;
  const { root, read } = tree;
  const whole = tree.joined.length > 0 ? allOf([condition, ...root.required]) : condition;
  const onMiss = ({ spec, listed, keys }: OneOf) =>
    onMissOf(read, root.table as CachedTable, spec, listed ? keys.length : 0);
  if (lateJoins(root).length === 0) return select(root.reader, whole, arrangement, onMiss);
  const rows = await surviving(await select(root.reader, whole, { terms: [], ties: 'ascending' }, onMiss), root);
  return settle(() => arrange(root.reader, rows, arrangement));
}

/** `hydrator` is the EntityManager that takes all of the rows in turn. A stream has one for each row. */
export async function findInMemory(
  read: Read,
  table: CachedTable,
  joins: readonly Join[],
  hydrator: EntityManager | undefined,
): Promise<Data[]> {
  const { host, meta, options } = read;
  let page = EVERY_ROW;
  const query = parse(read, table, joins, () => (page = pageOf(read)));
  const { tree, arrangement } = query;
  const lazy = lazyPropertyIn(meta, options.populate);
  if (lazy) throw lazyBypass(lazy);
  if (!hydrator && tree.joined.some(({ parent, prop }) => parent.searched.has(prop))) throw REPEATS;
  const project = ownProjection(host, meta, options, options.populate ?? []);
  // Beside a joined collection, `findOne` sets no limit, and takes the first owner.
  const onlyFirst = wantsFirst(options) && page.limit === undefined && !page.offset && !table.byRows;

  const found = await rowsOf(onlyFirst ? { ...query, arrangement: { ...arrangement, limit: 1 } } : query);
  if (arrangement.terms.length === 0 && found.length > 1 && sortsOwners(tree)) throw SORTS_OWNERS;
  const rows = page.backwards ? found.toReversed() : found;
  const copies = rows.map(project);
  if (joins.length > 0) await stitch({ rows, copies }, tree.root, hydrator);
  tree.countHits();
  return copies;
}

const lazyBypass = (name: string) =>
  new Bypass('populate', `the lazy property '${name}' is populated`, {
    remedy: "Name it in the table's 'populate', and use a finder",
  });

/** The rows that a count counts. With `repeated`, as in `countBy`, it counts an owner once for each joined row. */
export async function countedRows(
  read: Read,
  table: CachedTable,
  joins: readonly Join[],
  { repeated } = { repeated: false },
) {
  const query = parse(read, table, joins, () => EVERY_ROW);
  const { tree } = query;
  if (read.meta.compositePK && tree.joined.length > 0 && table.database.dialect.syntax === 'sqlite')
    throw COMPOSITE_COUNT;
  if (repeated && tree.multiplies) throw REPEATS;
  return { rows: await rowsOf(query), tree };
}
