import { EntityManager, FlushMode } from '@mikro-orm/core';
import { GENERATED_SQL, type RowData } from '../../base/sql-types.ts';
import { loadsPivotsByFind, preparedOptions } from '../../mikro-orm/compat.ts';
import { entityClassOf } from '../../mikro-orm/entity.ts';
import { expectMethods, type OrmInternal } from '../../mikro-orm/internals.ts';
import { pivotSidesOf } from '../../mikro-orm/mappings.ts';
import { isOwnManager } from '../../mikro-orm/own-manager.ts';
import { traceRead } from '../../tables/context/trace.ts';
import { findInSlices } from '../../tables/load-statement.ts';
import type { FindInterceptor } from '../../tables/row-fetcher.ts';
import { INTERCEPT_FIND } from '../../tables/row-fetcher.ts';
import { ApplicationCall } from '../entity-manager/application-call.ts';
import {
  type DriverRead,
  type ReadHost,
  type SendRead,
  type ServeRead,
  servedPivot,
} from '../entity-manager/driver-read.ts';
import { FIND_ONE } from '../entity-manager/intent.ts';
import { PREPARED } from '../entity-manager/prepared-read.ts';
import { queryObservers } from '../entity-manager/query-observer.ts';
import type { ReadOptions } from '../entity-manager/read-options.ts';
import { reportPivotRead } from '../entity-manager/report-bypass.ts';
import { noteRootRead, rootReadOf, SHARED_CALL } from '../entity-manager/root-reads.ts';
import { serveCount, serveFind, serveGroupedCount, servePivotFind, serveStream } from '../entity-manager/serve.ts';
import { serveAndCompare } from '../entity-manager/serve-and-compare.ts';
import { findByShortcut, SAMPLED_SHORTCUT, serveSampledShortcut, shortcutFor } from '../entity-manager/shortcut.ts';
import { type HookHost, hookHosts } from './hook-host.ts';
import { READING_EM } from './intents.ts';
import { once, oncePer, wrapMethod } from './wrap.ts';

/** An option that marks the load of a many-to-many, and holds its property. */
const PIVOT = Symbol('finderCache.pivot');

function readOf(host: ReadHost, entity: unknown, where: unknown, given: OrmInternal, counting = false): DriverRead {
  const meta = host.orm.getMetadata().get(entity as never);
  const filtersJoins = !!given.em;
  const options = filtersJoins ? given : { ...given, em: given[READING_EM] };
  const root = rootReadOf(options);
  const call = root?.call ?? given[SHARED_CALL] ?? new ApplicationCall();
  const prepared = given[PREPARED]?.reachDriver(where, given) ? given[PREPARED] : undefined;
  const read = { host, meta, where, options, filtersJoins, counting, call, root, prepared };
  if (!root) noteRootRead(read);
  return read;
}

/** Marks the options of a statement that the driver writes, so that it is not counted as hand-written. */
const markGenerated = (options: OrmInternal) => ({
  ...options,
  logging: { ...options?.logging, [GENERATED_SQL]: true },
});

/** The options for the real driver, which must not get an EntityManager that MikroORM did not give it. */
const asGiven = ({ filtersJoins }: DriverRead, options: ReadOptions) =>
  markGenerated(filtersJoins ? options : { ...options, em: undefined });

/**
 * Serves a read. The application's reads are also traced, compared with SQL, and tracked so that `orm.close()` lets
 * them finish. The cache's own are not, as nobody may be waiting for them.
 */
function answer<T>({ database }: HookHost, read: DriverRead, serve: ServeRead<T>, send: SendRead<T>): Promise<T> {
  if (isOwnManager(read.options.em)) return serve(read, send);
  const query = queryObservers.get(read.options.em);
  const sampled = SAMPLED_SHORTCUT in read.options || !!query?.sampled;
  if (!query) return database.reads.track(traceRead(() => serveAndCompare(read, serve, send, sampled)));
  const { orm, tables, unknownOptions } = read.host;
  const asked = { ...read, host: { orm, database, tables, unknownOptions, query } };
  const watched: SendRead<T> = async (where, options) => send(where, query.sending(options));
  const served = query.uncounted
    ? serve(asked, watched)
    : traceRead(() => serveAndCompare(asked, query.serving(serve), watched, sampled));
  return served.then((result) => query.answered(read, result));
}

function servingOf(options: OrmInternal): ServeRead<RowData[]> {
  const [pivot, shortcut] = [options[PIVOT], options[SAMPLED_SHORTCUT]];
  if (pivot) return (read, send) => servePivotFind(read, pivot, send);
  return shortcut ? serveSampledShortcut(shortcut) : serveFind;
}

/** Wraps the driver's methods that read, so that memory answers in their place where it can. */
export function serveReads(host: HookHost): void {
  const { driver } = host.orm;
  wrapMethod('Driver', driver, 'find', (original) => {
    return function (entity, where, options) {
      const intercept: FindInterceptor | undefined = options?.[INTERCEPT_FIND];
      // This is a read of the cache's own, which takes the raw rows before they are hydrated.
      if (intercept) {
        return intercept(where, (narrowed, delivery, overrides) =>
          findInSlices({ ...options, ...overrides }, delivery, (marked) =>
            original.call(this, entity, narrowed, markGenerated(marked)),
          ),
        );
      }
      // Without an EntityManager, MikroORM is reading for itself, as after an insert, and gets SQL.
      if (!options?.em && !options?.[PIVOT]) return original.call(this, entity, where, markGenerated(options));
      const read = readOf(host, entity, where, options);
      return answer(host, read, servingOf(options), (condition, given) =>
        original.call(this, entity, condition, asGiven(read, given)),
      );
    };
  });
  wrapMethod('Driver', driver, 'findOne', (original) => {
    return function (entity, where, options) {
      const marks = options?.populate?.length && host.tables.get(this.metadata.get(entity).class);
      return original.call(this, entity, where, marks ? { ...options, [FIND_ONE]: true } : options);
    };
  });
  wrapMethod('Driver', driver, 'count', (original) => {
    return function (entity, where, options) {
      if (!options?.em && !options?.[READING_EM]) return original.call(this, entity, where, markGenerated(options));
      const read = readOf(host, entity, where, options, true);
      return answer(host, read, serveCount, (condition, given) =>
        original.call(this, entity, condition, asGiven(read, given)),
      );
    };
  });
  servePivots(host);
  if ('stream' in driver) serveStreams(host);
}

function servePivots(host: ReadHost): void {
  wrapMethod('Driver', host.orm.driver, 'loadFromPivotTable', (original) => {
    return async function (prop, owners, where, orderBy, ctx, options, keysOnly) {
      const served = options?.[READING_EM] && loadsPivotsByFind(host.orm) && pivotSidesOf(host.orm, prop);
      const load = (given: object) => original.call(this, prop, owners, where, orderBy, ctx, given, keysOnly);
      if (served) return load({ ...options, [PIVOT]: prop });
      return traceRead(() => {
        if (owners.length > 0) reportPivotRead(host, prop, { ...options, ctx }, { keysOnly });
        return load(markGenerated(queryObservers.get(options?.[READING_EM])?.sending(options) ?? options));
      });
    };
  });
}

function serveStreams(host: HookHost): void {
  wrapMethod('Driver', host.orm.driver, 'stream', (original) => {
    return async function* (entity, where, options) {
      const read = options?.[READING_EM] && readOf(host, entity, where, options);
      // A stream that is compared with SQL is read with `find`. The caller's own statement is streamed below.
      const send: SendRead<RowData[] | undefined> = async (condition, given) =>
        given === read.options ? undefined : this.find(entity, condition, asGiven(read, given));
      const rows = read && (await answer(host, read, serveStream, send));
      if (!rows) return yield* original.call(this, entity, where, markGenerated(options));
      for (const row of rows) {
        options.signal?.throwIfAborted();
        yield row;
      }
    };
  });
}

/** Lets `em.findOne` by a lone unique key skip the preparation of a query. */
export const shortenFindOne = once(() => {
  expectMethods('EntityManager', EntityManager.prototype, 'tryFlush');
  wrapMethod('EntityManager', EntityManager.prototype, 'findOne', (original) => {
    return function (entity, where, options) {
      const table = hookHosts.get(this.config)?.tables.get(entityClassOf(entity));
      const shortcut = table && !table.monitor.steppedAside && shortcutFor(table, where, options);
      if (!shortcut) return original.call(this, entity, where, options);
      return findByShortcut(this, shortcut, where, (changed) => original.call(this, entity, where, changed));
    };
  });
});

/**
 * Serves `em.countBy`, which builds its own query and never calls the driver's `count`. The method is on the driver's
 * subclass of EntityManager, whose `prototype` this takes.
 */
export const serveCountBy = oncePer((prototype: object) => {
  wrapMethod('EntityManager', prototype, 'countBy', (original) => {
    return async function (entity, groupBy, given = {}) {
      const [host, meta, em] = [hookHosts.get(this.config), this.getMetadata().find(entity), this.getContext(false)];
      // The dataloader counts a many-to-many by its pivot entity, so `meta` may be a pivot.
      const table = host && meta && servedPivot(host, meta);
      if (!table || isOwnManager(em)) return original.call(this, entity, groupBy, given);
      const prepared = preparedOptions(em, given);
      await em.tryFlush(entity, prepared);
      const options = { ...prepared, em, ctx: em.getTransactionContext() };
      const read = { host, meta, where: prepared.where ?? {}, options, filtersJoins: false, counting: true };
      // `countBy` takes its transaction and logging options only from the EntityManager, so a fork carries them.
      const send: SendRead<Record<string, number>> = (where, { em, ctx, logging, connectionType, filters, signal }) => {
        const fork = em.fork({ disableContextResolution: true, flushMode: FlushMode.COMMIT });
        if (ctx) fork.setTransactionContext(ctx);
        (fork as OrmInternal).loggerContext = markGenerated({ logging }).logging;
        return original.call(fork, entity, groupBy, { ...given, where, connectionType, filters, signal });
      };
      const serve: ServeRead<Record<string, number>> = async (asked, sendAsked) => {
        const where = await (asked.options.em as OrmInternal).processWhere(entity, asked.where, asked.options, 'read');
        return serveGroupedCount({ ...asked, where }, table, [groupBy].flat(), (_, changed) =>
          sendAsked(asked.where, changed),
        );
      };
      return answer(host, { ...read, call: new ApplicationCall() }, serve, send);
    };
  });
});
