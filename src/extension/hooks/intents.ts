import { Collection, EntityLoader, EntityManager, FlushMode, helper, WrappedEntity } from '@mikro-orm/core';
import { ApplicationCall, PARTLY_FROM_SQL } from '../entity-manager/application-call.ts';
import { propagateIntent, withIntent } from '../entity-manager/intent.ts';
import { propagateRootRead, SHARED_CALL } from '../entity-manager/root-reads.ts';
import { hookHosts } from './hook-host.ts';
import { once, wrapMethod } from './wrap.ts';

/**
 * An option that carries the EntityManager where the driver is not given it: in a stream, a many-to-many load, and a
 * count in MikroORM 6.4.
 */
export const READING_EM = Symbol('finderCache.reader');

/**
 * Adds to a read's options what the driver could not otherwise know: who reads, whether it is a first load or a
 * refresh, and which call of the application's it belongs to.
 */
export const markIntents = once(() => {
  wrapMethod('WrappedEntity', WrappedEntity.prototype, 'init', (original) => {
    return function (options) {
      return original.call(this, withIntent(options, { loaded: this.isInitialized() }));
    };
  });
  wrapMethod('Collection', Collection.prototype, 'init', (original) => {
    return function (options) {
      return original.call(this, withIntent(options, { loaded: this.isInitialized(true) }));
    };
  });
  wrapMethod('EntityManager', EntityManager.prototype, 'refresh', (original) => {
    return function (entity, options) {
      return original.call(this, entity, withIntent(options, { loaded: true }));
    };
  });
  wrapMethod('EntityManager', EntityManager.prototype, 'count', (original) => {
    return function (entity, where, options) {
      return original.call(this, entity, where, { ...options, [READING_EM]: this.getContext(false) });
    };
  });
  wrapMethod('EntityManager', EntityManager.prototype, 'findAndCount', (original) => {
    return async function (entity, where, given) {
      if (!hookHosts.get(this.config)?.tables.get(this.getMetadata().find(entity)?.class))
        return original.call(this, entity, where, given);
      const call = new ApplicationCall();
      let recount: Promise<number> | undefined;
      call.findAndCount = {
        recount: () => {
          const inSql = Object.assign(new ApplicationCall(), { refusal: PARTLY_FROM_SQL });
          recount = this.count(entity, where, {
            ...given,
            flushMode: FlushMode.COMMIT,
            [SHARED_CALL]: inSql,
          }) as Promise<number>;
          // If the query for the rows fails, nobody awaits the count, and its failure must not go unhandled.
          recount.catch(() => {});
        },
      };
      const [rows, count] = await original.call(this, entity, where, { ...given, [SHARED_CALL]: call });
      return [rows, await (recount ?? count)];
    };
  });
  if ('stream' in EntityManager.prototype) {
    wrapMethod('EntityManager', EntityManager.prototype, 'stream', (original) => {
      return function (entity, options) {
        return original.call(this, entity, { ...options, [READING_EM]: this.getContext(false) });
      };
    });
  }
  wrapMethod('Collection', Collection.prototype, 'matching', (original) => {
    return function (options) {
      return original.call(this, { ...options, [READING_EM]: helper(this.owner).__em });
    };
  });
  wrapMethod('EntityLoader', EntityLoader.prototype, 'findChildrenFromPivotTable', (original) => {
    return function (owners, prop, options, ...rest) {
      // The loader's EntityManager is private, so an owner's is taken, if this is its loader.
      const em = owners.length > 0 ? helper(owners[0]).__em : undefined;
      const reader = em?.getEntityLoader() === this ? em : undefined;
      return original.call(this, owners, prop, { ...options, [READING_EM]: reader }, ...rest);
    };
  });
  wrapMethod('EntityLoader', EntityLoader.prototype, 'populate', (original) => {
    return function (entity, entities, populate, options) {
      propagateRootRead(options);
      propagateIntent(options);
      return original.call(this, entity, entities, populate, options);
    };
  });
});
