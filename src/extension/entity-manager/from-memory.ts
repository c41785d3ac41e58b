// Reads of a cached table that memory answers by itself. Each throws a `Bypass` if it cannot.
import { helper } from '@mikro-orm/core';
import { refuseIf } from '../../base/bypass.ts';
import { listOf } from '../../base/lists.ts';
import type { Data } from '../../base/sql.ts';
import { targetKeysOf } from '../../mikro-orm/metadata.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { ROWS_PER_STATEMENT } from '../../tables/churn.ts';
import { arrange, isPaged } from '../../tables/query/arrange.ts';
import { settle } from '../../tables/query/pending.ts';
import type { Arrangement, Condition, OneOf } from '../../tables/query/query.ts';
import { allOf } from '../../tables/query/query.ts';
import { select } from '../../tables/query/select.ts';
import type { OnMiss } from '../../tables/snapshot/snapshot.ts';
import { type Page, pageOf } from './cursor.ts';
import { intentOf, wantsFirst } from './intent.ts';
import { addJoinedFilters, addPopulateConditions, refuseUnjoined } from './join-conditions.ts';
import { JoinTree } from './join-tree.ts';
import { type Join, refuseJoinOptions } from './joins.ts';
import { refuseOptions } from './options.ts';
import { parseCondition, placeIn } from './parse-condition.ts';
import { parseOrder } from './parse-order.ts';
import { populateAll, sortsOwners } from './populate.ts';
import { ownProjection } from './projection.ts';
import { hydratorOf, type Read } from './read.ts';
import {
  refuseCount,
  refuseCountBy,
  refuseForRowsMode,
  refuseLazy,
  refuseOffset,
  refusePage,
  refuseStream,
  SORTS_OWNERS,
} from './shapes.ts';
import { refuseSize } from './size.ts';
import { lateJoins, stitch, surviving } from './stitch.ts';

const EVERY_ROW: Page = { orderBy: undefined, limit: undefined, offset: undefined };
const COUNTED: Arrangement = { terms: [], ties: 'ignored' };

interface Query {
  readonly tree: JoinTree;
  readonly condition: Condition;
  readonly arrangement: Arrangement;
  readonly backwards: boolean;
}

/** Judges the read's shape, before any load. */
function parse(read: Read, table: CachedTable, joins: readonly Join[], { paged }: { paged: boolean }): Query {
  const { meta, where, options } = read;
  const tree = new JoinTree(read, meta, table);
  refuseIf(refuseOptions(options) ?? refuseSize(where) ?? refuseJoinOptions(read, joins));
  const page = paged ? pageOf(read) : EVERY_ROW;
  const { orderBy, limit, offset, backwards = false, where: beyond } = page;
  refuseIf(refuseOffset(read, page));

  populateAll(tree, tree.root, joins, { choice: options, orders: listOf(options.populateOrderBy) });
  const parts = [parseCondition(placeIn(tree), where ?? {})];
  if (beyond) parts.push(parseCondition({ ...placeIn(tree), sorted: true }, beyond));
  const terms = parseOrder(tree, tree.root, orderBy);
  if (table.byRows) refuseIf(refuseForRowsMode(read, allOf(parts), terms));
  if (joins.length > 0) parts.push(...addPopulateConditions(tree));
  else refuseIf(refuseUnjoined(read));

  const direction = backwards ? 'descending' : 'ascending';
  const ties = table.byRows || sortsOwners(tree) ? 'refused' : direction;
  return { tree, condition: allOf(parts), arrangement: { terms, limit, offset, ties }, backwards };
}

function holdsReference({ meta, options }: Read): boolean {
  for (const entity of options.em.getUnitOfWork().getIdentityMap().getStore(meta.root).values()) {
    if (!helper(entity).isInitialized()) return true;
  }
  return false;
}

function onMissOf(read: Read, { settings }: CachedTable, { spec, listed }: OneOf): OnMiss {
  const { meta, options } = read;
  const referable = spec.names.every((name) => meta.primaryKeys.includes(name) || targetKeysOf(meta).includes(name));
  // MikroORM loads references one by one through `init`, or by a list of keys. It turns one into null if its row
  // is not returned, so that answer must be the database's.
  const loadsReferences = () => intentOf(options) === 'load' || !!options.visited || (listed && holdsReference(read));
  if (referable && loadsReferences()) return 'always';
  return settings.fallback ? 'once' : 'never';
}

/** `limit` is one that the statement would not have. */
async function rowsOf({ tree, condition, arrangement: asked }: Query, limit?: number): Promise<readonly Data[]> {
  const arrangement = limit === undefined ? asked : { ...asked, limit };
  if (tree.filtered.length + tree.unfiltered.length > 0) await addJoinedFilters(tree);
  if (tree.multiplies) refuseIf(refusePage(tree, asked));
  const opening = tree.open();
  if (opening) await opening;
  const { root, read } = tree;
  const whole = tree.joined.length > 0 ? allOf([condition, ...root.required]) : condition;
  const onMiss = (unique: OneOf) => onMissOf(read, root.table as CachedTable, unique);
  if (lateJoins(root).length === 0) return select(root.reader, whole, arrangement, onMiss);
  const rows = await surviving(await select(root.reader, whole, { terms: [], ties: 'ascending' }, onMiss), root);
  return settle(() => arrange(root.reader, rows, arrangement));
}

/** A stream has an EntityManager for each row. */
export async function findInMemory(
  read: Read,
  table: CachedTable,
  joins: readonly Join[],
  { stream } = { stream: false },
): Promise<Data[]> {
  const { host, meta, options } = read;
  const query = parse(read, table, joins, { paged: true });
  const { tree, arrangement } = query;
  refuseIf(refuseLazy(read) ?? (stream ? refuseStream(tree) : undefined));
  const project = ownProjection(host, meta, options, options.populate ?? []);
  // Beside a joined collection, `findOne` sets no limit, and takes the first owner.
  const onlyFirst = wantsFirst(options) && !isPaged(arrangement) && !table.byRows;

  const found = await rowsOf(query, onlyFirst ? 1 : undefined);
  if (joins.length > 0) await tree.tryUnpopulated();
  if (arrangement.terms.length === 0 && found.length > 1 && sortsOwners(tree)) throw SORTS_OWNERS;
  const rows = query.backwards ? found.toReversed() : found;
  const copies = rows.map(project);
  if (joins.length > 0) await stitch({ rows, copies }, tree.root, stream ? undefined : hydratorOf(read));
  tree.countHits();
  table.monitor.surplus += rows.length / ROWS_PER_STATEMENT;
  return copies;
}

/** The rows that a count counts. `grouped` is for `countBy`. */
export async function countedRows(
  read: Read,
  table: CachedTable,
  joins: readonly Join[],
  { grouped } = { grouped: false },
) {
  const query = parse(read, table, joins, { paged: false });
  const { tree } = query;
  refuseIf(refuseCount(tree) ?? (grouped ? refuseCountBy(tree) : undefined));
  return { rows: await rowsOf({ ...query, arrangement: COUNTED }), tree };
}
