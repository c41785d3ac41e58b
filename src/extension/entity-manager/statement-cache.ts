// For a read that touches only cached tables but that memory cannot evaluate. MikroORM writes and sends its statement
// once, and the result is cached with those tables' snapshots. The manual calls such a read "sent once".
import { Bypass, bypassOrRethrow, throwIfBypass } from '../../base/bypass.ts';
import type { TableName } from '../../base/sql-types.ts';
import { forEachJoin, relationTargetsOf, storageEntitiesOf } from '../../mikro-orm/metadata.ts';
import { hasRawSql } from '../../mikro-orm/raw-fragments.ts';
import { readsFromReplicas } from '../../mikro-orm/replicas.ts';
import { analyzeStatement, hasSessionDependentValue } from '../../mikro-orm/user-expressions.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { conditionBypass, SESSION_DEPENDENT } from '../../tables/query/parse-operators.ts';
import { MANY_ROWS } from '../../tables/query/predicates.ts';
import type { StatementCache, StatementResult } from '../../tables/snapshot/answer-caches.ts';
import type { TableSnapshot } from '../../tables/snapshot/table-snapshot.ts';
import { PARTLY_FROM_SQL, type PinnedSnapshot } from './application-call.ts';
import { bypassForConditionSize } from './condition-size.ts';
import type { DriverRead, ReadHost } from './driver-read.ts';
import { countHit, servedPivot, servedTable } from './driver-read.ts';
import { isFindOne } from './intent.ts';
import { uncachedJoinBypass } from './join-tree.ts';
import { tablesNeededBy } from './look-ahead.ts';
import { pinTables, throwIfTransient } from './open-readers.ts';
import { hasCursor, orderEndingWithKey } from './page.ts';
import { RAW_SQL } from './parse-condition.ts';
import { flattenJoins, joinsCollection, type PopulateJoin } from './populate-joins.ts';
import { bypassForStatementOptions, type ReadOptions } from './read-options.ts';
import { reportOwnBypass } from './report-bypass.ts';
import { requireMemoryAccess, SnapshotReader } from './snapshot-reader.ts';

/** The key of a `StatementInterceptor` in a read's logging options, which MikroORM passes on to the connection. */
export const STATEMENT_INTERCEPTOR = Symbol('finderCache.statementInterceptor');

/**
 * Runs in place of `Connection.execute`. `sql` is the statement with its values written in. `send` executes it, in
 * `context` if one is given.
 */
export type StatementInterceptor = (
  sql: string,
  send: (context?: object) => Promise<StatementResult>,
) => Promise<StatementResult>;

/** The bypass reasons that come from how a read is written, and not from the caller or the table's state. */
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

/**
 * Given that memory has refused a read for `why`, returns the reason that its result cannot be cached either, if any.
 */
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

function isTableNamed({ orm }: ReadHost, table: TableName, { name, schema }: TableName): boolean {
  const given = schema === orm.driver.getPlatform().getDefaultSchemaName() ? undefined : schema;
  return table.name === name && table.schema === given;
}

/** The table that a statement's name stands for, if it is held whole and serves EntityManager reads. */
export const servedTableNamed = (host: ReadHost, named: TableName) =>
  host.tables.all.find(
    (table) =>
      storageEntitiesOf(table.meta)[0].tableName === named.name &&
      table.settings.entityManager &&
      !table.rowsMode &&
      isTableNamed(host, table.tableIn(named.schema), named),
  );

/** Pins the snapshot of each table that one statement reads. The statement's result is cached under those snapshots. */
class StatementTables {
  readonly readers: SnapshotReader[] = [];
  readonly #read: DriverRead;

  constructor(read: DriverRead) {
    this.#read = read;
  }

  async open(table: CachedTable, schema: string | undefined): Promise<void> {
    const { call, options } = this.#read;
    const access = requireMemoryAccess(table, options);
    const pinned = call.pin(access, schema);
    await call.load(access.transaction);
    this.readers.push(new SnapshotReader(call, pinned, access.transaction));
  }

  /** Opens the cached table with this name, unless the version of an open table already covers it. */
  async openByName(named: TableName): Promise<void> {
    const { host } = this.#read;
    if (this.readers.some((reader) => reader.tables.some((table) => isTableNamed(host, table, named)))) return;
    const table = servedTableNamed(host, named);
    if (!table) throw conditionBypass(`the read needs the table '${named.name}', which is not cached`);
    await this.open(table, named.schema);
  }
}

/** Where a statement's result is cached. */
interface ResultSlot {
  readonly results: StatementCache;
  readonly key: string;
  readonly readers: readonly SnapshotReader[];
  /** Whether the result is all that memory gives this application call, so that it need not agree with any snapshot. */
  readonly alone: boolean;
}

const wholeSnapshots = (pinned: readonly PinnedSnapshot[]) =>
  pinned
    .map(({ snapshot }) => snapshot)
    .filter((one): one is TableSnapshot => !(one instanceof Bypass) && !!one?.whole);

/** Finds where to cache a statement's result. Throws a `Bypass` if the statement depends on more than cached tables. */
async function slotFor(read: DriverRead, table: CachedTable, sql: string): Promise<ResultSlot> {
  const { call } = read;
  throwIfBypass(call.refusal);
  const later = tablesNeededBy(read).filter(({ later }) => later);
  const alone = later.length === 0 && !call.usedSnapshots && !call.findAndCount;
  const opened = new StatementTables(read);
  const ahead = pinTables(read, later);
  await opened.open(table, read.options.schema);
  const { tables, refuse } = analyzeStatement(sql, table.database.dialect.syntax);
  for (const name of tables) await opened.openByName(name);
  const { readers } = opened;
  const knownExpressions = readers.flatMap((reader) => reader.table.loadSpec.rowExpressions);
  throwIfBypass(refuse(knownExpressions));
  throwIfTransient(ahead);
  const own = readers.map((reader) => reader.statementCache() as StatementCache);
  const all = alone ? own : wholeSnapshots(call.pinned).map((snapshot) => snapshot.statementCache() as StatementCache);
  const ids = all.map(({ id }) => id).sort();
  return { results: own[0], key: `${+alone} ${ids} ${sql}`, readers, alone };
}

/** Checks that the snapshots are still current, which shows that rows just read from the database agree with them. */
async function confirmSnapshots({ call, root }: DriverRead, { readers }: ResultSlot): Promise<boolean> {
  const scanned = call.pinned.filter(({ entry }) => entry.versions.fingerprints);
  // A fingerprint scans its table. Unless memory has given rows already, SQL for the rest beats a long scan.
  const tooCostly =
    !(root && call.usedSnapshots) && wholeSnapshots(scanned).reduce((sum, { size }) => sum + size, 0) > MANY_ROWS;
  if (tooCostly || readers[0].inTransaction) call.refusal ??= PARTLY_FROM_SQL;
  else await call.confirmAgain().catch(bypassOrRethrow);
  return !call.refusal;
}

async function cachedOrSent(
  read: DriverRead,
  slot: ResultSlot,
  why: Bypass,
  run: () => Promise<StatementResult>,
): Promise<StatementResult> {
  const { results, key, readers, alone } = slot;
  const known = results.get(key);
  if (known) {
    for (const reader of readers) countHit(read, reader.table);
    read.call.noteAnswer(read, 'memory');
    return known.result;
  }
  for (const reader of readers) reader.table.monitor.bypassed(why);
  const result = await run();
  // A transaction may see its own writes, including some that the cache could not detect, so its result is not kept.
  const kept = alone ? !readers[0].inTransaction : await confirmSnapshots(read, slot);
  if (kept) results.keep(key, result);
  read.call.noteAnswer(read, kept && !alone ? 'memory' : 'sql');
  return result;
}

/**
 * Appends the primary key to a paged read's order, for `ties: 'key'`. Its pages then fit together, and agree with those
 * that memory gives.
 */
function totalOrder(read: DriverRead, joins: readonly PopulateJoin[]): unknown {
  const { meta, options } = read;
  const pages = options.limit != null || !!options.offset || isFindOne(options);
  const plainKey = meta.getPrimaryProps().every(({ fieldNames }) => fieldNames.length === 1);
  // With the `collation` option, MikroORM would apply the collation to the appended key too.
  const ownOrder = hasCursor(options) || options._partitionLimit || options.collation;
  if (!pages || !plainKey || ownOrder || joinsCollection(read, joins)) return options.orderBy;
  return orderEndingWithKey(meta, options.orderBy, 'asc');
}

interface RefusedRead<T> {
  readonly table: CachedTable;
  readonly joins: readonly PopulateJoin[];
  /** Why memory could not answer. */
  readonly why: Bypass;
  /** Calls the driver's original method. */
  send(options: ReadOptions): Promise<T>;
}

/**
 * Lets MikroORM run the read, but intercepts its statement. That is sent again only after a change or a version check.
 */
export async function readViaStatementCache<T>(
  read: DriverRead,
  { table, joins, why, send }: RefusedRead<T>,
): Promise<T> {
  /** The error from `cachedOnly`, kept here because the driver would convert it as if the database had raised it. */
  let failure: unknown;
  const execute: StatementInterceptor = async (sql, run) => {
    const slot = await slotFor(read, table, sql).catch(bypassOrRethrow);
    if (slot instanceof Bypass) {
      try {
        reportOwnBypass(read, table, slot);
      } catch (error) {
        failure = error;
        throw error;
      }
      return run();
    }
    return cachedOrSent(read, slot, why, () => table.database.guardAgainstStrays(run));
  };
  const { options } = read;
  const logging = { ...(options.logging as object), [STATEMENT_INTERCEPTOR]: execute };
  const orderBy = table.settings.ties === 'key' ? totalOrder(read, joins) : options.orderBy;
  // Read from the primary, as a replica may be behind the version under which the result is cached.
  const intercepted = { ...options, orderBy, logging, connectionType: 'write' };
  return send(intercepted).catch((error) => {
    // The primary may be down. An uncached read would have gone to a replica, so try that.
    if (!failure && !options.ctx && readsFromReplicas(table.orm)) return send(options);
    throw failure ?? error;
  });
}
