// Stands in for the driver. `find` and `count` catch the bypasses below them, and send the SQL.
import { asBypass, Bypass, refuseIf } from '../base/bypass.ts';
import { copyData } from '../base/copy.ts';
import type { Data } from '../base/sql.ts';
import { isPlain } from '../base/structural.ts';
import { targetKeysOf } from '../mikro-orm/metadata.ts';
import { isOwnManager } from '../mikro-orm/own-manager.ts';
import { arrange } from '../query/order.ts';
import type { Term } from '../query/query.ts';
import { select } from '../query/select.ts';
import type { IndexSpec } from '../snapshot/key.ts';
import type { OnMiss } from '../snapshot/snapshot.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { intentOf } from './intent.ts';
import type { Join } from './joins.ts';
import {
  joinsOf,
  lazyPropertyIn,
  overrulesHints,
  POPULATE_APART,
  reachCache,
  refuseJoinOptions,
  withoutJoins,
} from './joins.ts';
import type { ReadOptions } from './options.ts';
import { refuseOptions, refuseOwnerOptions } from './options.ts';
import { parseCondition } from './parse-condition.ts';
import { parseOrder } from './parse-order.ts';
import type { Read } from './read.ts';
import { servedTable } from './read.ts';
import { admit, Reader } from './reader.ts';
import { stitch, surviving } from './stitch.ts';
import type { Substitute } from './substitute.ts';
import { Substitutes } from './substitute.ts';
import { bypassed } from './unserved.ts';

/** Runs the driver's own method. */
type Send = (options: ReadOptions) => Promise<Data[]>;

interface Selected {
  readonly reader: Reader;
  readonly rows: readonly Data[];
  readonly terms: readonly Term[];
  readonly substitutes: ReadonlyMap<Join, Substitute>;
}

const NO_SUBSTITUTES: ReadonlyMap<Join, Substitute> = new Map();

const BARE_OFFSET = new Bypass('option', 'this database may refuse an offset without a limit', {
  remedy: "Add a 'limit'",
});
const SORTS_OWNERS = new Bypass('order', "a joined collection's order also sorts the owners", {
  remedy: "Add an 'orderBy' for the owners",
});
const COMPOSITE_COUNT = new Bypass('populate', 'SQLite may refuse to count a composite key across a join', {
  remedy: "Count without 'populate'",
});

/** Answers `driver.find` from memory as far as it can. */
export function find(read: Read, send: Send): Promise<Data[]> {
  const { host, meta, options } = read;
  const table = servedTable(host, meta);
  if ((!table && !options.populate?.length) || isOwnManager(options.em)) return send(options);
  const joins = joinsOf(host, meta, options.populate, options);
  const fromSql = () => (reachCache(joins) ? findWithoutJoins(read, joins, send) : send(options));
  if (!table) return fromSql();
  return findInMemory(read, table, joins).catch((caught) => {
    bypassed(table, asBypass(caught));
    return fromSql();
  });
}

/** As `find`, for `driver.count`. */
export function count(read: Read, send: () => Promise<number>): Promise<number> {
  const { host, meta, options } = read;
  const table = servedTable(host, meta);
  if (!table || isOwnManager(options.em)) return send();
  return countInMemory(read, table, joinsOf(host, meta, options.populate, options)).catch((caught) => {
    bypassed(table, asBypass(caught));
    return send();
  });
}

async function findInMemory(read: Read, table: CachedTable, joins: readonly Join[]): Promise<Data[]> {
  const { options } = read;
  const window = { limit: options.limit ?? undefined, offset: options.offset ?? undefined };
  const bareOffset = window.offset !== undefined && window.limit === undefined;
  if (bareOffset && table.database.dialect.syntax !== 'postgres') throw BARE_OFFSET;

  const { reader, rows, terms, substitutes } = await selectRows(read, table, joins, options.orderBy);
  const unordered = terms.length === 0 && rows.length > 1;
  if (unordered && [...substitutes.values()].some((one) => one.terms.length > 0)) throw SORTS_OWNERS;
  const copies = (await arrange(reader, rows, terms, window)).map(copyData);
  if (joins.length > 0) await stitch(copies, joins, substitutes, options.em);
  table.monitor.hits++;
  for (const substitute of substitutes.values()) substitute.reader.table.monitor.hits++;
  return copies;
}

async function countInMemory(read: Read, table: CachedTable, joins: readonly Join[]): Promise<number> {
  if (read.meta.compositePK && joins.length > 0 && table.database.dialect.syntax === 'sqlite') throw COMPOSITE_COUNT;
  const { rows } = await selectRows(read, table, joins, undefined);
  table.monitor.hits++;
  return rows.length;
}

/** The rows of a cached table that the read's condition and inner joins leave. Its shape is judged before any load. */
async function selectRows(read: Read, table: CachedTable, joins: readonly Join[], orderBy: unknown): Promise<Selected> {
  const { where, options } = read;
  const admitted = admit(table, options);
  refuseIf(refuseOptions(options) ?? refuseJoinOptions(read, joins));
  const clauses = parseCondition(table, where);
  const terms = parseOrder(table, orderBy);
  refuseIf(refusePopulate(read, joins));

  const reader = await Reader.open(admitted, options.schema);
  const substitutes = joins.length > 0 ? await substituteAll(read, joins) : NO_SUBSTITUTES;
  const selected = await select(reader, clauses, (unique) => onMissOf(read, table, unique));
  const rows = joins.length > 0 ? await surviving(selected, joins, substitutes) : selected;
  return { reader, rows, terms, substitutes };
}

function refusePopulate({ meta, options }: Read, joins: readonly Join[]): Bypass | undefined {
  const lazy = lazyPropertyIn(meta, options.populate);
  if (lazy) {
    const remedy = "Name it in the table's 'populate', and use a finder";
    return new Bypass('populate', `the lazy property '${lazy}' is populated`, { remedy });
  }
  const uncached = joins.find((join) => join.tables.length === 0)?.prop.name;
  if (!uncached) return undefined;
  return new Bypass('populate', `'${uncached}' joins a table that is not cached`, { remedy: POPULATE_APART });
}

async function substituteAll(read: Read, joins: readonly Join[]): Promise<ReadonlyMap<Join, Substitute>> {
  const search = new Substitutes(read, joins, { ownersInMemory: true });
  if (await search.run()) return search.found;
  const [first] = search.refused.values();
  throw first;
}

function hasList(node: unknown): boolean {
  if (Array.isArray(node)) return node.some(hasList);
  return isPlain(node) && ('$in' in node || Object.values(node).some(hasList));
}

function onMissOf({ meta, where, options }: Read, { settings }: CachedTable, { names }: IndexSpec): OnMiss {
  const referable = names.every((name) => meta.primaryKeys.includes(name) || targetKeysOf(meta).includes(name));
  // MikroORM loads references one by one through `init`, or by a list of keys. It turns one into null if its row
  // is not returned, so that answer must be the database's.
  if (referable && (intentOf(options) === 'load' || hasList(where))) return 'always';
  return settings.fallback ? 'once' : 'never';
}

function reportKeptJoins(refused: ReadonlyMap<Join, Bypass>): void {
  for (const [{ tables, keyOnly }, bypass] of refused) {
    // A join that only serves a filter reads no rows of its table.
    if (!keyOnly) for (const table of tables) bypassed(table, bypass);
  }
}

/** Sends the owner's query without the joins that memory can stand in for. */
async function findWithoutJoins(read: Read, joins: readonly Join[], send: Send): Promise<Data[]> {
  const { host, options } = read;
  const refusal = refuseOwnerOptions(options) ?? refuseJoinOptions(read, joins);
  const search = new Substitutes(read, joins, { ownersInMemory: false, refusal });
  await search.run();
  const { found, refused } = search;
  reportKeptJoins(refused);
  if (found.size === 0) return send(options);

  const populate = withoutJoins(options.populate ?? [], joins, (join) => found.has(join));
  const [first] = found.keys();
  const strategy = options.strategy && overrulesHints(host, first, options) ? undefined : options.strategy;
  const rows = await send({ ...options, populate, strategy });
  const unmatched = await stitch(rows, joins, found, options.em).catch(asBypass);
  for (const { reader } of found.values()) {
    if (unmatched) bypassed(reader.table, unmatched);
    else reader.table.monitor.hits++;
  }
  return unmatched ? send(options) : rows;
}
