// Answers finds and counts of a cached table entirely from memory. Each function throws a `Bypass` if it cannot.
import { helper } from '@mikro-orm/core';
import { throwIfBypass } from '../../base/bypass.ts';
import { toList } from '../../base/lists.ts';
import type { RowData } from '../../base/sql-types.ts';
import { targetKeysOf } from '../../mikro-orm/metadata.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { retryWhilePending } from '../../tables/query/pending-step.ts';
import type { InPredicate, OrderAndPage, Predicate } from '../../tables/query/predicates.ts';
import { conjunction } from '../../tables/query/predicates.ts';
import { selectRows } from '../../tables/query/select-rows.ts';
import { isPaged, sortAndPage } from '../../tables/query/sort-and-page.ts';
import { ROWS_PER_STATEMENT } from '../../tables/reload-throttle.ts';
import type { MissPolicy } from '../../tables/snapshot/table-snapshot.ts';
import { bypassForConditionSize } from './condition-size.ts';
import { type DriverRead, hydratingManager } from './driver-read.ts';
import { intentOf, isFindOne } from './intent.ts';
import { addEntityFilters, addPopulateConditions, bypassForImplicitJoins } from './join-conditions.ts';
import { JoinTree } from './join-tree.ts';
import { type RequestedPage, requestedPage } from './page.ts';
import { conditionContext, parseCondition } from './parse-condition.ts';
import { parseOrder } from './parse-order.ts';
import { addPopulateJoins, joinSortsOwners } from './populate.ts';
import { bypassForJoinOptions, type PopulateJoin } from './populate-joins.ts';
import { ownProjection } from './projection.ts';
import { bypassForOptions } from './read-options.ts';
import { applyDeferredJoins, deferredJoins, stitchJoins } from './stitch.ts';
import {
  bypassForCount,
  bypassForCountBy,
  bypassForLazyProperty,
  bypassForOffset,
  bypassForPage,
  bypassForRowsMode,
  bypassForStream,
  SORTS_OWNERS,
} from './unsupported-shapes.ts';

const EVERY_ROW: RequestedPage = { orderBy: undefined, limit: undefined, offset: undefined };
const UNORDERED: OrderAndPage = { terms: [], ties: 'ignored' };

interface ParsedRead {
  readonly tree: JoinTree;
  readonly condition: Predicate;
  readonly arrangement: OrderAndPage;
  readonly backwards: boolean;
}

/** Parses a read into joins, a predicate and an order. An unsupported read is refused here, before anything loads. */
function parseRead(
  read: DriverRead,
  table: CachedTable,
  joins: readonly PopulateJoin[],
  { paged }: { paged: boolean },
): ParsedRead {
  const { meta, where, options } = read;
  const tree = new JoinTree(read, meta, table);
  throwIfBypass(bypassForOptions(options) ?? bypassForConditionSize(where) ?? bypassForJoinOptions(read, joins));
  const page = paged ? requestedPage(read) : EVERY_ROW;
  const { orderBy, limit, offset, backwards = false, where: cursorCondition } = page;
  throwIfBypass(bypassForOffset(read, page));

  addPopulateJoins(tree, tree.root, joins, { choice: options, orders: toList(options.populateOrderBy) });
  const parts = [parseCondition(conditionContext(tree), where ?? {})];
  if (cursorCondition) parts.push(parseCondition({ ...conditionContext(tree), sorted: true }, cursorCondition));
  const terms = parseOrder(tree, tree.root, orderBy);
  if (table.rowsMode) throwIfBypass(bypassForRowsMode(read, conjunction(parts), terms));
  if (joins.length > 0) parts.push(...addPopulateConditions(tree));
  else throwIfBypass(bypassForImplicitJoins(read));

  const direction = backwards ? 'descending' : 'ascending';
  const ties = table.rowsMode || joinSortsOwners(tree) ? 'refused' : direction;
  return { tree, condition: conjunction(parts), arrangement: { terms, limit, offset, ties }, backwards };
}

function hasUnloadedReference({ meta, options }: DriverRead): boolean {
  for (const entity of options.em.getUnitOfWork().getIdentityMap().getStore(meta.root).values()) {
    if (!helper(entity).isInitialized()) return true;
  }
  return false;
}

/** Decides whether the database is asked about a key that memory lacks. */
function missPolicy(read: DriverRead, { settings }: CachedTable, { spec, listed }: InPredicate): MissPolicy {
  const { meta, options } = read;
  const referable = spec.names.every((name) => meta.primaryKeys.includes(name) || targetKeysOf(meta).includes(name));
  // MikroORM loads references through `init`, or by a list of keys, and turns a reference into null if its row is not
  // returned. So only the database may say that such a row is missing.
  const loadsReferences = () =>
    intentOf(options) === 'load' || !!options.visited || (listed && hasUnloadedReference(read));
  if (referable && loadsReferences()) return 'always';
  return settings.fallback ? 'once' : 'never';
}

/** Selects, sorts and pages the root table's rows. `limit` adds a limit that the SQL statement would not have. */
async function rowsForRead(
  { tree, condition, arrangement: requested }: ParsedRead,
  limit?: number,
): Promise<readonly RowData[]> {
  const arrangement = limit === undefined ? requested : { ...requested, limit };
  if (tree.conditionJoins.length + tree.keyConditionJoins.length > 0) await addEntityFilters(tree);
  if (tree.repeatsOwners) throwIfBypass(bypassForPage(tree, requested));
  const opening = tree.open();
  if (opening) await opening;
  const { root, read } = tree;
  const predicate = tree.joined.length > 0 ? conjunction([condition, ...root.innerJoinConditions]) : condition;
  let keysWanted = 0;
  const onMiss = (unique: InPredicate) => {
    keysWanted = unique.keys.length;
    return missPolicy(read, root.table as CachedTable, unique);
  };
  if (deferredJoins(root).length === 0) {
    const found = await selectRows(root.reader, predicate, arrangement, onMiss);
    // What a missing key leads to depends on the time and the identity map, and a custom type may read anything.
    if (found.length < keysWanted || tree.hasConvertedValue) read.call.repeatable = false;
    return found;
  }
  const rows = await applyDeferredJoins(
    await selectRows(root.reader, predicate, { terms: [], ties: 'ascending' }, onMiss),
    root,
  );
  return retryWhilePending(() => sortAndPage(root.reader, rows, arrangement));
}

/** Returns the rows that the driver would, with joins filled in. Set `stream` if each row is hydrated separately. */
export async function findInMemory(
  read: DriverRead,
  table: CachedTable,
  joins: readonly PopulateJoin[],
  { stream } = { stream: false },
): Promise<RowData[]> {
  const { host, meta, options } = read;
  const query = parseRead(read, table, joins, { paged: true });
  const { tree, arrangement } = query;
  throwIfBypass(bypassForLazyProperty(read) ?? (stream ? bypassForStream(tree) : undefined));
  const project = ownProjection(host, meta, options, options.populate ?? []);
  // When it joins a collection, `findOne` sets no limit and uses only the first entity.
  const onlyFirst = isFindOne(options) && !isPaged(arrangement) && !table.rowsMode;

  const found = await rowsForRead(query, onlyFirst ? 1 : undefined);
  if (joins.length > 0) await tree.checkUnpopulatedJoins();
  if (arrangement.terms.length === 0 && found.length > 1 && joinSortsOwners(tree)) throw SORTS_OWNERS;
  const rows = query.backwards ? found.toReversed() : found;
  const copies = rows.map(project);
  if (joins.length > 0) await stitchJoins({ rows, copies }, tree.root, stream ? undefined : hydratingManager(read));
  tree.countHits();
  table.monitor.extraSavings += rows.length / ROWS_PER_STATEMENT;
  read.prepared?.keep(tree, copies);
  return copies;
}

/** Returns the rows that a count covers, in no particular order. `grouped` is set for `countBy`. */
export async function rowsToCount(
  read: DriverRead,
  table: CachedTable,
  joins: readonly PopulateJoin[],
  { grouped } = { grouped: false },
) {
  const query = parseRead(read, table, joins, { paged: false });
  const { tree } = query;
  throwIfBypass(bypassForCount(tree) ?? (grouped ? bypassForCountBy(tree) : undefined));
  return { rows: await rowsForRead({ ...query, arrangement: UNORDERED }), tree };
}
