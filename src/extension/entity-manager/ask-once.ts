// A read of cached tables alone that memory cannot evaluate. MikroORM writes its statement, whose rows are kept.
import { asBypass, Bypass, refuseIf } from '../../base/bypass.ts';
import { copyData } from '../../base/copy.ts';
import { listOf } from '../../base/lists.ts';
import type { Data, TableName } from '../../base/sql.ts';
import { readStatement, sessionBoundIn } from '../../mikro-orm/expressions.ts';
import { hasRawSql } from '../../mikro-orm/fragments.ts';
import { eachJoin, storageOf, targetsOf } from '../../mikro-orm/metadata.ts';
import { readsReplicas } from '../../mikro-orm/replicas.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { conditionBypass, OF_SESSION } from '../../tables/parse-comparison.ts';
import { MANY_ROWS } from '../../tables/query/query.ts';
import type { Results } from '../../tables/snapshot/answers.ts';
import type { Snapshot } from '../../tables/snapshot/snapshot.ts';
import { hasCursor } from './cursor.ts';
import { wantsFirst } from './intent.ts';
import { uncachedJoin } from './join-tree.ts';
import { eachOf, type Join, joinsCollection } from './joins.ts';
import { neededBy } from './look-ahead.ts';
import { pinAll, refuseAbsent } from './open.ts';
import { type ReadOptions, refuseAskedOptions } from './options.ts';
import { RAW_SQL } from './parse-condition.ts';
import type { Read } from './read.ts';
import { countHit, pivotTable, servedTable } from './read.ts';
import { admit, Reader } from './reader.ts';
import { refuseSize } from './size.ts';
import { sentAnew } from './unserved.ts';
import { NEWER, type Pinned } from './whole-read.ts';

/** Travels in the logging options, to the connection. */
export const ASKED_ONCE = Symbol('finderCache.askedOnce');

type Result = Data[] | Data | undefined;

/** Stands in for the connection. `send` runs the statement, whose values are written into `sql`, in `context` if given. */
export type Execute = (sql: string, send: (context?: object) => Promise<Result>) => Promise<Result>;

/** The reasons that lie in a read's shape. */
const OF_SHAPE = new Set(['condition', 'order', 'option', 'populate', 'filter']);

function refuseJoins({ host, meta, where, options }: Read, joins: readonly Join[], why: Bypass): Bypass | undefined {
  const props = eachOf(joins).map(({ prop }) => prop);
  eachJoin(meta, [where, options.orderBy], (prop) => props.push(prop));
  for (const prop of props) {
    const pivots = prop.pivotEntity ? [pivotTable(host, host.orm.getMetadata().get(prop.pivotEntity))] : [];
    const tables = [...pivots, ...targetsOf(prop).map((target) => servedTable(host, target))];
    if (tables.includes(undefined)) return uncachedJoin(prop);
    if (tables.some((table) => table?.byRows)) return why;
  }
  return undefined;
}

/** Why a read that memory has refused for `why` must be sent each time, if it must. */
export function refuseToKeep(read: Read, table: CachedTable, joins: readonly Join[], why: Bypass): Bypass | undefined {
  const { meta, where, options } = read;
  if (why.passing || table.byRows || !OF_SHAPE.has(why.reason)) return why;
  const { orderBy, populateWhere, populateFilter, populateOrderBy, unionWhere } = options;
  const refusal = refuseAskedOptions(options) ?? refuseSize(where);
  if (refusal) return refusal;
  if (hasRawSql([where, orderBy, populateWhere, populateFilter, populateOrderBy, unionWhere])) {
    return why.reason === 'order' ? why : RAW_SQL;
  }
  if (sessionBoundIn(meta, [where, populateWhere, populateFilter, unionWhere])) return OF_SESSION;
  return refuseJoins(read, joins, why);
}

/** The tables that one statement reads, each at the version that it is kept under. */
class StatementTables {
  readonly readers: Reader[] = [];
  readonly #read: Read;

  constructor(read: Read) {
    this.#read = read;
  }

  async open(table: CachedTable, schema: string | undefined): Promise<void> {
    const { whole, options } = this.#read;
    const admitted = admit(table, options);
    const pinned = whole.pin(admitted, schema);
    await whole.load(admitted.transaction);
    this.readers.push(new Reader(whole, pinned, admitted.transaction));
  }

  /** Opens the cached table of this name, unless the version of one that is open follows it too. */
  async cover({ name, schema }: TableName): Promise<void> {
    const { orm, tables } = this.#read.host;
    const given = schema === orm.driver.getPlatform().getDefaultSchemaName() ? undefined : schema;
    const isIt = (other: TableName) => other.name === name && other.schema === given;
    if (this.readers.some((reader) => reader.tables.some(isIt))) return;
    const stores = ({ meta }: CachedTable) => storageOf(meta)[0].tableName === name;
    const served = tables.all.filter((table) => stores(table) && table.settings.entityManager && !table.byRows);
    const table = served.find((one) => isIt(one.tableIn(schema)));
    if (!table) throw conditionBypass(`the read needs the table '${name}', which is not cached`);
    await this.open(table, schema);
  }
}

const copyOf = (result: Result) => (Array.isArray(result) ? result.map(copyData) : result && copyData(result));

/** Where a statement's rows are kept. */
interface Place {
  readonly results: Results;
  readonly key: string;
  readonly readers: readonly Reader[];
  /** They are all that memory gives the application's call, and so need agree with no snapshot. */
  readonly alone: boolean;
}

const wholeSnapshots = (pinned: readonly Pinned[]) =>
  pinned.map(({ snapshot }) => snapshot).filter((one): one is Snapshot => !(one instanceof Bypass) && !!one?.whole);

async function placeFor(read: Read, table: CachedTable, sql: string): Promise<Place> {
  const { whole } = read;
  refuseIf(whole.refusal);
  const later = neededBy(read).filter(({ later }) => later);
  const alone = later.length === 0 && !whole.served && !whole.counts;
  const opened = new StatementTables(read);
  const ahead = pinAll(read, later);
  await opened.open(table, read.options.schema);
  const { tables, refuse } = readStatement(sql, table.database.dialect.syntax);
  for (const name of tables) await opened.cover(name);
  const { readers } = opened;
  const vouchedFor = readers.flatMap((reader) => reader.table.plan.rowExpressions);
  refuseIf(refuse(vouchedFor));
  refuseAbsent(ahead);
  const own = readers.map((reader) => reader.results() as Results);
  const all = alone ? own : wholeSnapshots(whole.pinned).map((snapshot) => snapshot.results() as Results);
  const ids = all.map(({ id }) => id).sort();
  return { results: own[0], key: `${+alone} ${ids} ${sql}`, readers, alone };
}

/** Whether the snapshots are still current, so that rows which the database has just given belong with them. */
async function agrees({ whole, root }: Read, { readers }: Place): Promise<boolean> {
  const scanned = whole.pinned.filter(({ keeper }) => keeper.versions.fingerprints);
  // Unless memory has given rows already, sending the rest of the read is cheaper than a long scan.
  const tooDear =
    !(root && whole.served) && wholeSnapshots(scanned).reduce((sum, { size }) => sum + size, 0) > MANY_ROWS;
  if (tooDear || readers[0].inTransaction) whole.refusal ??= NEWER;
  else await whole.confirmAgain().catch(asBypass);
  return !whole.refusal;
}

async function keptOrSent(read: Read, place: Place, why: Bypass, run: () => Promise<Result>): Promise<Result> {
  const { results, key, readers, alone } = place;
  const known = results.known.get(key);
  if (known) {
    for (const reader of readers) countHit(read, reader.table);
    read.whole.answered(read, 'memory');
    return copyOf(known[0]);
  }
  for (const reader of readers) reader.table.monitor.bypassed(why);
  const result = await run();
  // What a transaction finds may be its own, written in a way that could not be seen.
  const kept = alone ? !readers[0].inTransaction : await agrees(read, place);
  if (kept) results.known.set(key, [copyOf(result)]);
  read.whole.answered(read, kept && !alone ? 'memory' : 'sql');
  return result;
}

/** For `ties: 'key'`, so that the pages of a read with ties fit together, and with those that memory gives. */
function totalOrder(read: Read, joins: readonly Join[]): unknown {
  const { meta, options } = read;
  const pages = options.limit != null || !!options.offset || wantsFirst(options);
  const plainKey = meta.getPrimaryProps().every(({ fieldNames }) => fieldNames.length === 1);
  // A collation would be put on the key too.
  const ownOrder = hasCursor(options) || options._partitionLimit || options.collation;
  if (!pages || !plainKey || ownOrder || joinsCollection(read, joins)) return options.orderBy;
  const order = listOf(options.orderBy) as object[];
  return [
    ...order,
    ...meta.primaryKeys.filter((key) => !order.some((item) => key in item)).map((key) => ({ [key]: 'asc' })),
  ];
}

interface Asking<T> {
  readonly table: CachedTable;
  readonly joins: readonly Join[];
  /** Why memory could not answer. */
  readonly why: Bypass;
  /** Runs the driver's own method. */
  send(options: ReadOptions): Promise<T>;
}

/** Has MikroORM make the read as it would. The statement is sent again only after a table has changed, or a check. */
export async function askOnce<T>(read: Read, { table, joins, why, send }: Asking<T>): Promise<T> {
  /** The driver would take it for an error of the database's. */
  let failure: unknown;
  const execute: Execute = async (sql, run) => {
    const place = await placeFor(read, table, sql).catch(asBypass);
    if (place instanceof Bypass) {
      try {
        sentAnew(read, table, place);
      } catch (error) {
        failure = error;
        throw error;
      }
      return run();
    }
    return keptOrSent(read, place, why, () => table.database.unlessStrayed(run));
  };
  const { options } = read;
  const logging = { ...(options.logging as object), [ASKED_ONCE]: execute };
  const orderBy = table.settings.ties === 'key' ? totalOrder(read, joins) : options.orderBy;
  // A replica may be behind the version.
  const asked = { ...options, orderBy, logging, connectionType: 'write' };
  return send(asked).catch((error) => {
    // The primary may be down, which the read itself would not have noticed.
    if (!failure && !options.ctx && readsReplicas(table.orm)) return send(options);
    throw failure ?? error;
  });
}
