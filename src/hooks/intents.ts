import { Collection, EntityLoader, EntityManager, WrappedEntity } from '@mikro-orm/core';
import { passIntentOn, withIntent } from '../entity-manager/intent.ts';
import { once, wrapMethod } from './wrap.ts';

/** The EntityManager that counts, which version 6.4 does not tell the driver. */
export const COUNTER = Symbol('finderCache.counter');

/** Adds to the options of a read what the driver would not be told. */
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
      return original.call(this, entity, where, { ...options, [COUNTER]: this.getContext(false) });
    };
  });
  wrapMethod('EntityLoader', EntityLoader.prototype, 'populate', (original) => {
    return function (entity, entities, populate, options) {
      passIntentOn(options);
      return original.call(this, entity, entities, populate, options);
    };
  });
});
