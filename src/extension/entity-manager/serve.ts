// Stands in for the driver. Each read catches the bypasses below it, and has its statement asked once, or sent.
import type { EntityProperty } from '@mikro-orm/core';
import { asBypass, Bypass } from '../../base/bypass.ts';
import type { Data } from '../../base/sql.ts';
import { releaseJsonPaths } from '../../mikro-orm/fragments.ts';
import { pivotSidesOf } from '../../mikro-orm/mappings.ts';
import { isOwnManager } from '../../mikro-orm/own-manager.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { askOnce, refuseToKeep } from './ask-once.ts';
import { countByInMemory } from './count-by.ts';
import { countedRows, findInMemory } from './from-memory.ts';
import { type Join, joinsOf, reachCache } from './joins.ts';
import { findThroughPivot } from './many-to-many.ts';
import type { ReadOptions } from './options.ts';
import { findOwners } from './owners.ts';
import type { Read, Send } from './read.ts';
import { pivotTable, servedTable } from './read.ts';
import { stepsAside } from './reader.ts';
import { bypassed, reportJoined, sentAnew } from './unserved.ts';

interface Ways<T> {
  readonly table: CachedTable;
  readonly joins: readonly Join[];
  readonly fromMemory: Promise<T>;
  readonly send: Send<T>;
  /** For a read that must be sent each time. Default: `send`, as it is. */
  fromSql?(): Promise<T>;
}

function answer<T>(read: Read, { table, joins, fromMemory, send, fromSql }: Ways<T>): Promise<T> {
  return fromMemory.then(
    (result) => {
      releaseJsonPaths(read.where);
      read.whole.answered(read, 'memory');
      return result;
    },
    (caught) => {
      const why = asBypass(caught);
      const refusal = refuseToKeep(read, table, joins, why);
      if (!refusal) return askOnce(read, { table, joins, why, send: (options) => send(read.where, options) });
      sentAnew(read, table, refusal);
      return fromSql ? fromSql() : send(read.where, read.options);
    },
  );
}

function findIn(table: CachedTable | undefined, read: Read, send: Send<Data[]>): Promise<Data[]> {
  const { host, meta, where, options } = read;
  if ((!table && !options.populate?.length) || isOwnManager(options.em)) return send(where, options);
  const joins = joinsOf(host, meta, options.populate, options);
  const fromSql = () => {
    const { refusal } = read.whole;
    if (refusal) reportJoined(joins, options, refusal);
    return !refusal && reachCache(joins) ? findOwners(read, joins, send) : send(where, options);
  };
  if (!table) return fromSql();
  const aside = stepsAside(table, options);
  if (aside) {
    sentAnew(read, table, aside);
    return fromSql();
  }
  return answer(read, { table, joins, fromMemory: findInMemory(read, table, joins), send, fromSql });
}

/** Answers `driver.find` from memory as far as it can. */
export const find = (read: Read, send: Send<Data[]>) => findIn(servedTable(read.host, read.meta), read, send);

/** As `find`, for the query by which the driver loads the many-to-many `prop`. */
export async function findPivotRows(read: Read, prop: EntityProperty, send: Send<Data[]>): Promise<Data[]> {
  const { host, meta, options } = read;
  const table = pivotTable(host, meta);
  const readPivot = (where: unknown, given: ReadOptions) => findIn(table, { ...read, where, options: given }, send);
  const sides = pivotSidesOf(host.orm, prop);
  const [join] = joinsOf(host, meta, options.populate, options);
  if (!sides || !join?.tables.length || join.keyOnly || isOwnManager(options.em)) return readPivot(read.where, options);
  // MikroORM says outright that this join is an inner one.
  const { field, strategy, children } = join.hint;
  const plain = { ...join, hint: { field, strategy, children } as Join['hint'] };
  const found = await findThroughPivot(read, sides, plain, readPivot).catch(asBypass);
  if (found instanceof Bypass) {
    return table ? readPivot(read.where, options) : findOwners(read, [join], send);
  }
  releaseJsonPaths(read.where);
  return found;
}

/** As `find`, for `driver.count`. */
export function count(read: Read, send: Send<number>): Promise<number> {
  const { host, meta, options } = read;
  const table = servedTable(host, meta);
  if (!table || isOwnManager(options.em)) return send(read.where, options);
  const joins = joinsOf(host, meta, options.populate, options);
  const fromMemory = countedRows(read, table, joins).then(({ rows, tree }) => {
    tree.countHits();
    return rows.length;
  });
  return answer(read, { table, joins, fromMemory, send });
}

/** As `find`, for `em.countBy` of a cached table. */
export function countBy(read: Read, table: CachedTable, groupBy: unknown[], send: Send<Record<string, number>>) {
  return answer(read, { table, joins: [], fromMemory: countByInMemory(read, table, groupBy), send });
}

const STREAM = new Bypass('option', 'the read is a stream of a table that is not held whole', {
  remedy: 'Use em.find()',
});

/** As `find`, for `driver.stream`. A stream is never kept, nor sent a second time. */
export async function streamed<T>(read: Read, send: Send<T>): Promise<Data[] | T> {
  const { host, meta, where, options } = read;
  if (isOwnManager(options.em)) return send(where, options);
  const table = servedTable(host, meta);
  const joins = joinsOf(host, meta, options.populate, options);
  const found =
    !table || table.byRows ? STREAM : await findInMemory(read, table, joins, { stream: true }).catch(asBypass);
  if (!(found instanceof Bypass)) return found;
  if (table) bypassed(table, found);
  reportJoined(joins, options, found);
  return send(where, options);
}
