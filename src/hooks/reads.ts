import { EntityManager } from '@mikro-orm/core';
import type { ReadOptions } from '../entity-manager/options.ts';
import type { ReadHost } from '../entity-manager/read.ts';
import { count, find } from '../entity-manager/serve.ts';
import { findByShortcut, shortcutFor } from '../entity-manager/shortcut.ts';
import { COUNT_BY, reportPivotRead, reportUnserved, STREAM } from '../entity-manager/unserved.ts';
import { classOf } from '../mikro-orm/entity.ts';
import { expectMethods } from '../mikro-orm/internals.ts';
import type { Intercept } from '../tables/fetcher.ts';
import { INTERCEPT } from '../tables/fetcher.ts';
import { findInSlices } from '../tables/slices.ts';
import { attached } from './attached.ts';
import { COUNTER } from './intents.ts';
import { once, prototypeWith, wrapMethod } from './wrap.ts';

/** Puts memory in the driver's place. */
export function serveReads(host: ReadHost): void {
  const { driver } = host.orm;
  wrapMethod('Driver', driver, 'find', (original) => {
    return function (entity, where, options) {
      const intercept: Intercept | undefined = options?.[INTERCEPT];
      // The cache's own read, which takes the raw rows before they are hydrated.
      if (intercept) {
        return intercept(where, (narrowed, delivery) =>
          findInSlices(options, delivery, (marked) => original.call(this, entity, narrowed, marked)),
        );
      }
      const send = (given: ReadOptions) => original.call(this, entity, where, given);
      // Without an EntityManager, it is MikroORM reading for itself, as after an insert.
      return options?.em ? find({ host, meta: this.metadata.get(entity), where, options }, send) : send(options);
    };
  });
  wrapMethod('Driver', driver, 'count', (original) => {
    return function (entity, where, options) {
      const send = () => original.call(this, entity, where, options);
      const em = options?.em ?? options?.[COUNTER];
      return em ? count({ host, meta: this.metadata.get(entity), where, options: { ...options, em } }, send) : send();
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

/** The driver's reads that pass `find` by. */
export function reportUnservedReads(host: ReadHost): void {
  const { driver } = host.orm;
  wrapMethod('Driver', driver, 'loadFromPivotTable', (original) => {
    return async function (prop, owners, where, orderBy, ctx, options, keysOnly) {
      if (owners.length > 0) reportPivotRead(host, prop, { ...options, ctx }, { keysOnly });
      return original.call(this, prop, owners, where, orderBy, ctx, options, keysOnly);
    };
  });
  if (!('stream' in driver)) return;
  wrapMethod('Driver', driver, 'stream', (original) => {
    return function (entity, where, options) {
      reportUnserved(host, [this.metadata.get(entity)], options ?? {}, STREAM);
      return original.call(this, entity, where, options);
    };
  });
}

const reporting = new WeakSet<object>();

/** `countBy` builds its own query, in the driver's class of EntityManager. */
export function reportCountBy(sample: EntityManager): void {
  const prototype = prototypeWith(sample, 'countBy');
  if (!prototype || reporting.has(prototype)) return;
  reporting.add(prototype);
  wrapMethod('EntityManager', prototype, 'countBy', (original) => {
    return async function (this: EntityManager, entity, ...rest) {
      const host = attached.get(this.config);
      const meta = this.getMetadata().find(entity);
      const em = this.getContext(false);
      if (host && meta) reportUnserved(host, [meta], { em, ctx: em.getTransactionContext() }, COUNT_BY);
      return original.call(this, entity, ...rest);
    };
  });
}
