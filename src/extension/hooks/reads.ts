import { EntityManager, FlushMode } from '@mikro-orm/core';
import { type Data, GENERATED } from '../../base/sql.ts';
import { loadsPivotsByFind, preparedOptions } from '../../mikro-orm/compat.ts';
import { classOf } from '../../mikro-orm/entity.ts';
import { expectMethods, type Loose } from '../../mikro-orm/internals.ts';
import { pivotSidesOf } from '../../mikro-orm/mappings.ts';
import { isOwnManager } from '../../mikro-orm/own-manager.ts';
import { traced } from '../../tables/context/trace.ts';
import type { Intercept } from '../../tables/fetcher.ts';
import { INTERCEPT } from '../../tables/fetcher.ts';
import { findInSlices } from '../../tables/slices.ts';
import { compared } from '../entity-manager/compared.ts';
import { FIRST } from '../entity-manager/intent.ts';
import type { ReadOptions } from '../entity-manager/options.ts';
import { pivotTable, type Read, type ReadHost, type Send, type Serve } from '../entity-manager/read.ts';
import { noteRoot, rootOf, WHOLE } from '../entity-manager/roots.ts';
import { count, countBy, find, findPivotRows, streamed } from '../entity-manager/serve.ts';
import { findAsShortcut, findByShortcut, SHORTCUT, shortcutFor } from '../entity-manager/shortcut.ts';
import { reportPivotRead } from '../entity-manager/unserved.ts';
import { WholeRead } from '../entity-manager/whole-read.ts';
import { attached, type Hooked } from './attached.ts';
import { READER } from './intents.ts';
import { once, prototypeWith, wrapMethod } from './wrap.ts';

/** Marks the options of a many-to-many's load with its property. */
const PIVOT = Symbol('finderCache.pivot');

function readOf(host: ReadHost, entity: unknown, where: unknown, given: Loose, counting = false): Read {
  const meta = host.orm.getMetadata().get(entity as never);
  const filtersJoins = !!given.em;
  const options = filtersJoins ? given : { ...given, em: given[READER] };
  const root = rootOf(options);
  const whole = root?.whole ?? given[WHOLE] ?? new WholeRead();
  const read = { host, meta, where, options, filtersJoins, counting, whole, root };
  if (!root) noteRoot(read);
  return read;
}

/** For a statement that the driver writes, so that it is not taken for a hand-written one. */
const generated = (options: Loose) => ({ ...options, logging: { ...options?.logging, [GENERATED]: true } });

/** The driver must not learn of an EntityManager that it was not given. */
const asGiven = ({ filtersJoins }: Read, options: ReadOptions) =>
  generated(filtersJoins ? options : { ...options, em: undefined });

/** `orm.close()` lets a caller's read finish. The cache's own may have nobody waiting for it. */
function answer<T>({ database }: Hooked, read: Read, serve: Serve<T>, send: Send<T>): Promise<T> {
  if (isOwnManager(read.options.em)) return serve(read, send);
  return database.reads.track(traced(() => compared(read, serve, send, SHORTCUT in read.options)));
}

function servingOf(options: Loose): Serve<Data[]> {
  const [pivot, shortcut] = [options[PIVOT], options[SHORTCUT]];
  if (pivot) return (read, send) => findPivotRows(read, pivot, send);
  return shortcut ? findAsShortcut(shortcut) : find;
}

/** Puts memory in the driver's place. */
export function serveReads(host: Hooked): void {
  const { driver } = host.orm;
  wrapMethod('Driver', driver, 'find', (original) => {
    return function (entity, where, options) {
      const intercept: Intercept | undefined = options?.[INTERCEPT];
      // The cache's own read, which takes the raw rows before they are hydrated.
      if (intercept) {
        return intercept(where, (narrowed, delivery, overrides) =>
          findInSlices({ ...options, ...overrides }, delivery, (marked) =>
            original.call(this, entity, narrowed, generated(marked)),
          ),
        );
      }
      // Without an EntityManager, it is MikroORM reading for itself, as after an insert.
      if (!options?.em && !options?.[PIVOT]) return original.call(this, entity, where, generated(options));
      const read = readOf(host, entity, where, options);
      return answer(host, read, servingOf(options), (condition, given) =>
        original.call(this, entity, condition, asGiven(read, given)),
      );
    };
  });
  wrapMethod('Driver', driver, 'findOne', (original) => {
    return function (entity, where, options) {
      const marks = options?.populate?.length && host.tables.get(this.metadata.get(entity).class);
      return original.call(this, entity, where, marks ? { ...options, [FIRST]: true } : options);
    };
  });
  wrapMethod('Driver', driver, 'count', (original) => {
    return function (entity, where, options) {
      if (!options?.em && !options?.[READER]) return original.call(this, entity, where, generated(options));
      const read = readOf(host, entity, where, options, true);
      return answer(host, read, count, (condition, given) =>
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
      const served = options?.[READER] && loadsPivotsByFind(host.orm) && pivotSidesOf(host.orm, prop);
      const load = (given: object) => original.call(this, prop, owners, where, orderBy, ctx, given, keysOnly);
      if (served) return load({ ...options, [PIVOT]: prop });
      return traced(() => {
        if (owners.length > 0) reportPivotRead(host, prop, { ...options, ctx }, { keysOnly });
        return load(generated(options));
      });
    };
  });
}

function serveStreams(host: Hooked): void {
  wrapMethod('Driver', host.orm.driver, 'stream', (original) => {
    return async function* (entity, where, options) {
      const read = options?.[READER] && readOf(host, entity, where, options);
      // To be compared, it is read at once. The caller's own statement is sent below.
      const send: Send<Data[] | undefined> = async (condition, given) =>
        given === read.options ? undefined : this.find(entity, condition, asGiven(read, given));
      const rows = read && (await answer(host, read, streamed, send));
      if (!rows) return yield* original.call(this, entity, where, generated(options));
      for (const row of rows) {
        options.signal?.throwIfAborted();
        yield row;
      }
    };
  });
}

export const shortenFindOne = once(() => {
  expectMethods('EntityManager', EntityManager.prototype, 'tryFlush');
  wrapMethod('EntityManager', EntityManager.prototype, 'findOne', (original) => {
    return function (entity, where, options) {
      const table = attached.get(this.config)?.tables.get(classOf(entity));
      const shortcut = table && shortcutFor(table, where, options);
      if (!shortcut) return original.call(this, entity, where, options);
      return findByShortcut(this, shortcut, where, (changed) => original.call(this, entity, where, changed));
    };
  });
});

const counting = new WeakSet<object>();

/** `countBy` builds its own query, in the driver's class of EntityManager. */
export function serveCountBy(sample: EntityManager): void {
  const prototype = prototypeWith(sample, 'countBy');
  if (!prototype || counting.has(prototype)) return;
  counting.add(prototype);
  wrapMethod('EntityManager', prototype, 'countBy', (original) => {
    return async function (entity, groupBy, given = {}) {
      const [host, meta, em] = [attached.get(this.config), this.getMetadata().find(entity), this.getContext(false)];
      // The dataloader counts a many-to-many by its pivot.
      const table = host && meta && pivotTable(host, meta);
      if (!table || isOwnManager(em)) return original.call(this, entity, groupBy, given);
      const prepared = preparedOptions(em, given);
      await em.tryFlush(entity, prepared);
      const options = { ...prepared, em, ctx: em.getTransactionContext() };
      const read = { host, meta, where: prepared.where ?? {}, options, filtersJoins: false, counting: true };
      // Its query takes its transaction and its logging options from the EntityManager alone.
      const send: Send<Record<string, number>> = (where, { em, ctx, logging, connectionType, filters, signal }) => {
        const fork = em.fork({ disableContextResolution: true, flushMode: FlushMode.COMMIT });
        if (ctx) fork.setTransactionContext(ctx);
        (fork as Loose).loggerContext = generated({ logging }).logging;
        return original.call(fork, entity, groupBy, { ...given, where, connectionType, filters, signal });
      };
      const serve: Serve<Record<string, number>> = async (asked, sendAsked) => {
        const where = await (asked.options.em as Loose).processWhere(entity, asked.where, asked.options, 'read');
        return countBy({ ...asked, where }, table, [groupBy].flat(), (_, changed) => sendAsked(asked.where, changed));
      };
      return answer(host, { ...read, whole: new WholeRead() }, serve, send);
    };
  });
}
