import { Collection, EntityLoader, EntityManager, WrappedEntity } from '@mikro-orm/core';
import { once, wrapMethod } from '../hooks/wrap.ts';

/**
 * Why an entity is being read, which `refresh` alone does not tell: MikroORM sets it for the first load of a
 * reference, and drops it for `em.refresh` and on the way down to a collection.
 */
export type Intent = 'load' | 'refresh';

/** A symbol survives MikroORM's spreads, and stays out of its cache and dataloader keys. */
const INTENT = Symbol('finderCache.intent');

/** The EntityManager that counts, which version 6.4 does not tell the driver. */
export const COUNTER = Symbol('finderCache.counter');

interface Options {
  readonly [INTENT]?: Intent;
  readonly refresh?: unknown;
  visited?: object;
}

/** The finds that one populate makes share nothing but its `visited` set. */
const byVisited = new WeakMap<object, Intent>();

export function intentOf(options: Options): Intent | undefined {
  return options[INTENT] ?? (options.visited && byVisited.get(options.visited));
}

const marked = (options: Options | undefined, loaded: boolean): Options => ({
  ...options,
  [INTENT]: loaded || options?.refresh ? 'refresh' : 'load',
});

export const markIntents = once(() => {
  wrapMethod('WrappedEntity', WrappedEntity.prototype, 'init', (original) => {
    return function (options) {
      return original.call(this, marked(options, this.isInitialized()));
    };
  });
  wrapMethod('Collection', Collection.prototype, 'init', (original) => {
    return function (options) {
      return original.call(this, marked(options, this.isInitialized(true)));
    };
  });
  wrapMethod('EntityManager', EntityManager.prototype, 'refresh', (original) => {
    return function (entity, options) {
      return original.call(this, entity, marked(options, true));
    };
  });
  wrapMethod('EntityManager', EntityManager.prototype, 'count', (original) => {
    return function (entity, where, options) {
      return original.call(this, entity, where, { ...options, [COUNTER]: this.getContext(false) });
    };
  });
  wrapMethod('EntityLoader', EntityLoader.prototype, 'populate', (original) => {
    return function (entity, entities, populate, options: Options) {
      const intent = intentOf(options) ?? (options.refresh ? 'refresh' : undefined);
      if (intent) {
        options.visited ??= new Set();
        byVisited.set(options.visited, intent);
      }
      return original.call(this, entity, entities, populate, options);
    };
  });
});
