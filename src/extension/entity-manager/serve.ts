// Answers reads in the driver's place. A read of a cached table tries memory first, then the statement cache, and then
// SQL. A `Bypass` from the layers below is caught here.
import type { EntityProperty } from '@mikro-orm/core';
import { Bypass, bypassOrRethrow } from '../../base/bypass.ts';
import type { RowData } from '../../base/sql-types.ts';
import { pivotSidesOf } from '../../mikro-orm/mappings.ts';
import { isOwnManager } from '../../mikro-orm/own-manager.ts';
import { releaseJsonPaths } from '../../mikro-orm/raw-fragments.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { countByInMemory } from './count-by.ts';
import type { DriverRead, SendRead } from './driver-read.ts';
import { servedPivot, servedTable } from './driver-read.ts';
import { findInMemory, rowsToCount } from './from-memory.ts';
import { findThroughPivot } from './many-to-many.ts';
import { findOwnersInSql } from './owner-query.ts';
import { joinsCachedTable, type PopulateJoin, populateJoinsOf } from './populate-joins.ts';
import type { ReadOptions } from './read-options.ts';
import { reportBypass, reportJoinedTables, reportOwnBypass } from './report-bypass.ts';
import { earlyBypass } from './snapshot-reader.ts';
import { bypassForStatementCache, readViaStatementCache } from './statement-cache.ts';

interface AnswerSources<T> {
  readonly table: CachedTable;
  readonly joins: readonly PopulateJoin[];
  readonly fromMemory: Promise<T>;
  readonly send: SendRead<T>;
  /** Sends a read that the statement cache cannot keep either. Default: `send`, with the read unchanged. */
  fromSql?(): Promise<T>;
}

function memoryOrFallback<T>(
  read: DriverRead,
  { table, joins, fromMemory, send, fromSql }: AnswerSources<T>,
): Promise<T> {
  return fromMemory.then(
    (result) => {
      releaseJsonPaths(read.where);
      read.call.noteAnswer(read, 'memory');
      return result;
    },
    (caught) => {
      const why = bypassOrRethrow(caught);
      const refusal = bypassForStatementCache(read, table, joins, why);
      if (!refusal)
        return readViaStatementCache(read, { table, joins, why, send: (options) => send(read.where, options) });
      reportOwnBypass(read, table, refusal);
      return fromSql ? fromSql() : send(read.where, read.options);
    },
  );
}

function findIn(table: CachedTable | undefined, read: DriverRead, send: SendRead<RowData[]>): Promise<RowData[]> {
  const { host, meta, where, options } = read;
  if ((!table && !options.populate?.length) || isOwnManager(options.em)) return send(where, options);
  const kept = read.prepared?.reuse(read);
  if (kept) return Promise.resolve(kept as RowData[]);
  const joins = populateJoinsOf(host, meta, options.populate, options);
  const fromSql = () => {
    const { refusal } = read.call;
    if (refusal) reportJoinedTables(joins, options, refusal);
    return !refusal && joinsCachedTable(joins) ? findOwnersInSql(read, joins, send) : send(where, options);
  };
  if (!table) return fromSql();
  const early = earlyBypass(table, options);
  if (early) {
    reportOwnBypass(read, table, early);
    return fromSql();
  }
  return memoryOrFallback(read, { table, joins, fromMemory: findInMemory(read, table, joins), send, fromSql });
}

/** Answers `driver.find`. */
export const serveFind = (read: DriverRead, send: SendRead<RowData[]>) =>
  findIn(servedTable(read.host, read.meta), read, send);

/** Answers the pivot query by which the driver loads the many-to-many `prop`. */
export async function servePivotFind(
  read: DriverRead,
  prop: EntityProperty,
  send: SendRead<RowData[]>,
): Promise<RowData[]> {
  const { host, meta, options } = read;
  const table = servedPivot(host, meta);
  const readPivot = (where: unknown, given: ReadOptions) => findIn(table, { ...read, where, options: given }, send);
  const sides = pivotSidesOf(host.orm, prop);
  const [join] = populateJoinsOf(host, meta, options.populate, options);
  if (!sides || !join?.tables.length || join.keyOnly || isOwnManager(options.em)) return readPivot(read.where, options);
  // MikroORM's hint also marks this join as an inner one. Only the fields of an ordinary hint are passed on.
  const { field, strategy, children } = join.hint;
  const plain = { ...join, hint: { field, strategy, children } as PopulateJoin['hint'] };
  const found = await findThroughPivot(read, sides, plain, readPivot).catch(bypassOrRethrow);
  if (found instanceof Bypass) {
    return table ? readPivot(read.where, options) : findOwnersInSql(read, [join], send);
  }
  releaseJsonPaths(read.where);
  return found;
}

/** Answers `driver.count`. */
export function serveCount(read: DriverRead, send: SendRead<number>): Promise<number> {
  const { host, meta, options } = read;
  const table = servedTable(host, meta);
  if (!table || isOwnManager(options.em)) return send(read.where, options);
  const kept = read.prepared?.reuse(read);
  if (kept !== undefined) return Promise.resolve(kept as number);
  const joins = populateJoinsOf(host, meta, options.populate, options);
  const fromMemory = rowsToCount(read, table, joins).then(({ rows, tree }) => {
    tree.countHits();
    read.prepared?.keep(tree, rows.length);
    return rows.length;
  });
  return memoryOrFallback(read, { table, joins, fromMemory, send });
}

/** Answers `em.countBy` for a cached table. */
export function serveGroupedCount(
  read: DriverRead,
  table: CachedTable,
  groupBy: unknown[],
  send: SendRead<Record<string, number>>,
) {
  return memoryOrFallback(read, { table, joins: [], fromMemory: countByInMemory(read, table, groupBy), send });
}

const STREAM = new Bypass('option', 'the read is a stream of a table that is not held whole', {
  remedy: 'Use em.find()',
});

/**
 * Answers `driver.stream`. A stream cannot use the statement cache, nor replace joins, which may take a second query.
 */
export async function serveStream<T>(read: DriverRead, send: SendRead<T>): Promise<RowData[] | T> {
  const { host, meta, where, options } = read;
  if (isOwnManager(options.em)) return send(where, options);
  const table = servedTable(host, meta);
  const joins = populateJoinsOf(host, meta, options.populate, options);
  const found =
    !table || table.rowsMode ? STREAM : await findInMemory(read, table, joins, { stream: true }).catch(bypassOrRethrow);
  if (!(found instanceof Bypass)) return found;
  if (table) reportBypass(table, found);
  reportJoinedTables(joins, options, found);
  return send(where, options);
}
