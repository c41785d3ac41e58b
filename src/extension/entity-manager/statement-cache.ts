// A read of cached tables alone that memory cannot evaluate. MikroORM writes its statement, whose rows are kept.
import { Bypass, bypassOrRethrow, throwIfBypass } from '../../base/bypass.ts';
import { copyRowData } from '../../base/copy.ts';
import { toList } from '../../base/lists.ts';
import type { RowData, TableName } from '../../base/sql-types.ts';
import { forEachJoin, relationTargetsOf, storageEntitiesOf } from '../../mikro-orm/metadata.ts';
import { hasRawSql } from '../../mikro-orm/raw-fragments.ts';
import { readsFromReplicas } from '../../mikro-orm/replicas.ts';
import { analyzeStatement, hasSessionDependentValue } from '../../mikro-orm/user-expressions.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { conditionBypass, SESSION_DEPENDENT } from '../../tables/parse-operators.ts';
import { MANY_ROWS } from '../../tables/query/predicates.ts';
import type { StatementCache } from '../../tables/snapshot/answer-caches.ts';
import type { TableSnapshot } from '../../tables/snapshot/table-snapshot.ts';
import { PARTLY_FROM_SQL, type PinnedSnapshot } from './application-call.ts';
import { bypassForConditionSize } from './condition-size.ts';
import type { DriverRead } from './driver-read.ts';
import { countHit, servedPivot, servedTable } from './driver-read.ts';
import { isFindOne } from './intent.ts';
import { uncachedJoinBypass } from './join-tree.ts';
import { tablesNeededBy } from './look-ahead.ts';
import { pinTables, throwIfTransient } from './open-readers.ts';
import { hasCursor } from './page.ts';
import { RAW_SQL } from './parse-condition.ts';
import { flattenJoins, joinsCollection, type PopulateJoin } from './populate-joins.ts';
import { bypassForStatementOptions, type ReadOptions } from './read-options.ts';
import { reportOwnBypass } from './report-bypass.ts';
import { requireMemoryAccess, SnapshotReader } from './snapshot-reader.ts';

/** Travels in the logging options, to the connection. */
export const STATEMENT_INTERCEPTOR = Symbol('finderCache.askedOnce');

type StatementResult = RowData[] | RowData | undefined;

/** Stands in for the connection. `send` runs the statement, whose values are written into `sql`, in `context` if given. */
export type StatementInterceptor = (
  sql: string,
  send: (context?: object) => Promise<StatementResult>,
) => Promise<StatementResult>;

/** The reasons that lie in a read's shape. */
const SHAPE_REASONS = new Set(['condition', 'order', 'option', 'populate', 'filter']);

function bypassForJoinedTables(
  { host, meta, where, options }: DriverRead,
  joins: readonly PopulateJoin[],
  why: Bypass,
): Bypass | undefined {
  const props = flattenJoins(joins).map(({ prop }) => prop);
  forEachJoin(meta, [where, options.orderBy], (prop) => props.push(prop));
  for (const prop of props) {
    const pivots = prop.pivotEntity ? [servedPivot(host, host.orm.getMetadata().get(prop.pivotEntity))] : [];
    const tables = [...pivots, ...relationTargetsOf(prop).map((target) => servedTable(host, target))];
    if (tables.includes(undefined)) return uncachedJoinBypass(prop);
    if (tables.some((table) => table?.rowsMode)) return why;
  }
  return undefined;
}

/** Why a read that memory has refused for `why` must be sent each time, if it must. */
export function bypassForStatementCache(
  read: DriverRead,
  table: CachedTable,
  joins: readonly PopulateJoin[],
  why: Bypass,
): Bypass | undefined {
  const { meta, where, options } = read;
  if (why.transient || table.rowsMode || !SHAPE_REASONS.has(why.reason)) return why;
  const { orderBy, populateWhere, populateFilter, populateOrderBy, unionWhere } = options;
  const refusal = bypassForStatementOptions(options) ?? bypassForConditionSize(where);
  if (refusal) return refusal;
  if (hasRawSql([where, orderBy, populateWhere, populateFilter, populateOrderBy, unionWhere])) {
    return why.reason === 'order' ? why : RAW_SQL;
  }
  if (hasSessionDependentValue(meta, [where, populateWhere, populateFilter, unionWhere])) return SESSION_DEPENDENT;
  return bypassForJoinedTables(read, joins, why);
}

/** The tables that one statement reads, each at the version that it is kept under. */
class StatementTables {
  readonly readers: SnapshotReader[] = [];
  readonly #read: DriverRead;

  constructor(read: DriverRead) {
    this.#read = read;
  }

  async open(table: CachedTable, schema: string | undefined): Promise<void> {
    const { call: whole, options } = this.#read;
    const admitted = requireMemoryAccess(table, options);
    const pinned = whole.pin(admitted, schema);
    await whole.load(admitted.transaction);
    this.readers.push(new SnapshotReader(whole, pinned, admitted.transaction));
  }

  /** Opens the cached table of this name, unless the version of one that is open follows it too. */
  async openByName({ name, schema }: TableName): Promise<void> {
    const { orm, tables } = this.#read.host;
    const given = schema === orm.driver.getPlatform().getDefaultSchemaName() ? undefined : schema;
    const isIt = (other: TableName) => other.name === name && other.schema === given;
    if (this.readers.some((reader) => reader.tables.some(isIt))) return;
    const stores = ({ meta }: CachedTable) => storageEntitiesOf(meta)[0].tableName === name;
    const served = tables.all.filter((table) => stores(table) && table.settings.entityManager && !table.rowsMode);
    const table = served.find((one) => isIt(one.tableIn(schema)));
    if (!table) throw conditionBypass(`the read needs the table '${name}', which is not cached`);
    await this.open(table, schema);
  }
}

const copyResult = (result: StatementResult) =>
  Array.isArray(result) ? result.map(copyRowData) : result && copyRowData(result);

/** Where a statement's rows are kept. */
interface ResultSlot {
  readonly results: StatementCache;
  readonly key: string;
  readonly readers: readonly SnapshotReader[];
  /** They are all that memory gives the application's call, and so need agree with no snapshot. */
  readonly alone: boolean;
}

const wholeSnapshots = (pinned: readonly PinnedSnapshot[]) =>
  pinned
    .map(({ snapshot }) => snapshot)
    .filter((one): one is TableSnapshot => !(one instanceof Bypass) && !!one?.whole);

async function slotFor(read: DriverRead, table: CachedTable, sql: string): Promise<ResultSlot> {
  const { call: whole } = read;
  throwIfBypass(whole.refusal);
  const later = tablesNeededBy(read).filter(({ later }) => later);
  const alone = later.length === 0 && !whole.usedSnapshots && !whole.findAndCount;
  const opened = new StatementTables(read);
  const ahead = pinTables(read, later);
  await opened.open(table, read.options.schema);
  const { tables, refuse } = analyzeStatement(sql, table.database.dialect.syntax);
  for (const name of tables) await opened.openByName(name);
  const { readers } = opened;
  const vouchedFor = readers.flatMap((reader) => reader.table.loadSpec.rowExpressions);
  throwIfBypass(refuse(vouchedFor));
  throwIfTransient(ahead);
  const own = readers.map((reader) => reader.results() as StatementCache);
  const all = alone ? own : wholeSnapshots(whole.pinned).map((snapshot) => snapshot.statementCache() as StatementCache);
  const ids = all.map(({ id }) => id).sort();
  return { results: own[0], key: `${+alone} ${ids} ${sql}`, readers, alone };
}

/** Whether the snapshots are still current, so that rows which the database has just given belong with them. */
async function confirmSnapshots({ call: whole, root }: DriverRead, { readers }: ResultSlot): Promise<boolean> {
  const scanned = whole.pinned.filter(({ entry: keeper }) => keeper.versions.fingerprints);
  // Unless memory has given rows already, sending the rest of the read is cheaper than a long scan.
  const tooDear =
    !(root && whole.usedSnapshots) && wholeSnapshots(scanned).reduce((sum, { size }) => sum + size, 0) > MANY_ROWS;
  if (tooDear || readers[0].inTransaction) whole.refusal ??= PARTLY_FROM_SQL;
  else await whole.confirmAgain().catch(bypassOrRethrow);
  return !whole.refusal;
}

async function cachedOrSent(
  read: DriverRead,
  place: ResultSlot,
  why: Bypass,
  run: () => Promise<StatementResult>,
): Promise<StatementResult> {
  const { results, key, readers, alone } = place;
  const known = results.known.get(key);
  if (known) {
    for (const reader of readers) countHit(read, reader.table);
    read.call.noteAnswer(read, 'memory');
    return copyResult(known[0]);
  }
  for (const reader of readers) reader.table.monitor.bypassed(why);
  const result = await run();
  // What a transaction finds may be its own, written in a way that could not be seen.
  const kept = alone ? !readers[0].inTransaction : await confirmSnapshots(read, place);
  if (kept) results.known.set(key, [copyResult(result)]);
  read.call.noteAnswer(read, kept && !alone ? 'memory' : 'sql');
  return result;
}

/** For `ties: 'key'`, so that the pages of a read with ties fit together, and with those that memory gives. */
function totalOrder(read: DriverRead, joins: readonly PopulateJoin[]): unknown {
  const { meta, options } = read;
  const pages = options.limit != null || !!options.offset || isFindOne(options);
  const plainKey = meta.getPrimaryProps().every(({ fieldNames }) => fieldNames.length === 1);
  // A collation would be put on the key too.
  const ownOrder = hasCursor(options) || options._partitionLimit || options.collation;
  if (!pages || !plainKey || ownOrder || joinsCollection(read, joins)) return options.orderBy;
  const order = toList(options.orderBy) as object[];
  return [
    ...order,
    ...meta.primaryKeys.filter((key) => !order.some((item) => key in item)).map((key) => ({ [key]: 'asc' })),
  ];
}

interface RefusedRead<T> {
  readonly table: CachedTable;
  readonly joins: readonly PopulateJoin[];
  /** Why memory could not answer. */
  readonly why: Bypass;
  /** Runs the driver's own method. */
  send(options: ReadOptions): Promise<T>;
}

/** Has MikroORM make the read as it would. The statement is sent again only after a table has changed, or a check. */
export async function readViaStatementCache<T>(
  read: DriverRead,
  { table, joins, why, send }: RefusedRead<T>,
): Promise<T> {
  /** The driver would take it for an error of the database's. */
  let failure: unknown;
  const execute: StatementInterceptor = async (sql, run) => {
    const place = await slotFor(read, table, sql).catch(bypassOrRethrow);
    if (place instanceof Bypass) {
      try {
        reportOwnBypass(read, table, place);
      } catch (error) {
        failure = error;
        throw error;
      }
      return run();
    }
    return cachedOrSent(read, place, why, () => table.database.guardAgainstStrays(run));
  };
  const { options } = read;
  const logging = { ...(options.logging as object), [STATEMENT_INTERCEPTOR]: execute };
  const orderBy = table.settings.ties === 'key' ? totalOrder(read, joins) : options.orderBy;
  // A replica may be behind the version.
  const asked = { ...options, orderBy, logging, connectionType: 'write' };
  return send(asked).catch((error) => {
    // The primary may be down, which the read itself would not have noticed.
    if (!failure && !options.ctx && readsFromReplicas(table.orm)) return send(options);
    throw failure ?? error;
  });
}
