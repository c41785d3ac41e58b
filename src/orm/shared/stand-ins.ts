import { Collection, helper, Reference } from '@mikro-orm/core';
import { notLoadable, readOnly } from './marker.ts';

/**
 * Stands in for a collection of a shared row. Each read makes a new one, so what MikroORM
 * propagates into it from one request is lost with it.
 */
export function closedCollection(row: object, name: string): object {
  const collection = new Collection(row, undefined, false);
  collection.property = helper(row).__meta.properties[name as never];
  const unloadable = () => notLoadable(row, `the collection '${name}'`);
  const define = (method: string, value: unknown) => Object.defineProperty(collection, method, { value });
  for (const method of ['init', 'load', 'loadItems', 'loadCount', 'matching']) {
    define(method, () => Promise.reject(unloadable()));
  }
  for (const method of ['add', 'remove', 'removeAll', 'set']) {
    define(method, () => {
      throw readOnly(row, name);
    });
  }
  define('checkInitialized', () => {
    throw unloadable();
  });
  return collection;
}

/** A `Ref` to a shared row. Each is the caller's own, as a `Ref` can be pointed elsewhere. */
export class SharedReference extends Reference<object> {
  override async load(options?: never) {
    // MikroORM would return the bare reference as if it were loaded.
    if (!this.isInitialized() && !helper(this.unwrap()).__em) throw notLoadable(this.unwrap(), 'a reference');
    return super.load(options) as never;
  }
}
