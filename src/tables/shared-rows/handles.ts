// The collections and references of a shared row. What would load or change one goes to the caller's own entity.
import { Collection, type EntityManager, Reference, ScalarReference, Utils } from '@mikro-orm/core';
import { type Entity, metaOf, unwrap } from '../../mikro-orm/entity.ts';
import type { Method } from '../../mikro-orm/internals.ts';
import { ambientManager, managerFor } from './managers.ts';
import { isShared, notLoadable, readOnly, traitsOf } from './marker.ts';
import { standIn } from './stand-in.ts';

/** The caller's own entity, for loading `what`. That takes a request or a transaction. */
export function ownToLoad(row: object, what: string): Entity {
  const em = metaOf(row).embeddable ? undefined : ambientManager(row);
  if (!em) throw notLoadable(row, what);
  return standIn(row, em);
}

/** Whether a row already has all that these `populate` paths name. */
function holds(row: unknown, [name, ...rest]: readonly string[]): boolean {
  if (row === null) return true;
  if (Utils.isCollection(row))
    return row.isInitialized() && row.getItems().every((item) => holds(item, [name, ...rest]));
  if (row === undefined || (isShared(unwrap(row)) && !traitsOf(unwrap(row)).loaded)) return false;
  return name === undefined || holds(unwrap(row)[name], rest);
}

interface LoadOptions {
  readonly populate?: readonly string[] | string | false;
  readonly refresh?: boolean;
  readonly where?: unknown;
}

function asksForMore(value: object, { populate, where }: LoadOptions = {}): boolean {
  const paths = [populate || []].flat().map((path) => String(path).split('.'));
  return !!where || ![[], ...paths].every((path) => holds(value, path));
}

class SharedCollection extends Collection<object> {}

function managerAmong(collection: SharedCollection, args: readonly unknown[]): EntityManager | undefined {
  const items = args.flatMap((arg) => (Utils.isEntity(arg, true) ? [arg] : Utils.asArray(arg)));
  const own = items.map(unwrap).find((item) => Utils.isEntity(item) && !isShared(item));
  return own ? managerFor(own) : ambientManager(collection.owner);
}

function define(names: readonly string[], make: (name: string) => Method): void {
  for (const name of names) Object.defineProperty(SharedCollection.prototype, name, { value: make(name) });
}

const collectionOf = (entity: Entity, { property }: SharedCollection) =>
  entity[property.name] as Record<string, Method>;

define(['add', 'remove', 'removeAll', 'set'], (name) => {
  return function (this: SharedCollection, ...args) {
    const em = managerAmong(this, args);
    if (!em) throw readOnly(this.owner, this.property.name);
    return collectionOf(standIn(this.owner, em), this)[name](...args);
  };
});
define(['init', 'load', 'loadCount', 'matching'], (name) => {
  return async function (this: SharedCollection, options) {
    const atHand = name !== 'matching' && !options?.refresh && !asksForMore(this, options);
    if (atHand) return name === 'loadCount' ? this.length : this;
    return collectionOf(ownToLoad(this.owner, `the collection '${this.property.name}'`), this)[name](options);
  };
});
define(['loadItems'], () => {
  return async function (this: SharedCollection, options) {
    return (await this.load(options)).getItems(false);
  };
});
define(['checkInitialized'], () => {
  return function (this: SharedCollection) {
    if (!this.isInitialized()) throw notLoadable(this.owner, `the collection '${this.property.name}'`);
  };
});
// What MikroORM propagates from one request must not reach the next.
define([
  'addWithoutPropagation',
  'removeWithoutPropagation',
  'hydrate',
  'takeSnapshot',
  'setDirty',
  'populated',
], () => {
  return () => {};
});

/** Without `loaded`, its items are not known. */
export function sharedCollection(row: object, name: string, loaded?: { items: object[]; populated: boolean }): object {
  const collection = new SharedCollection(row, loaded?.items, false);
  collection.property = metaOf(row).properties[name];
  if (loaded?.populated) Collection.prototype.populated.call(collection);
  return Object.freeze(collection);
}

/** A `Ref` to a shared row. Each is the caller's own, as a `Ref` can be pointed elsewhere. */
export class SharedReference extends Reference<object> {
  override async load(options?: never) {
    const row = this.unwrap();
    const refreshes = (options as LoadOptions | undefined)?.refresh && ambientManager(row);
    if (isShared(row) && (refreshes || asksForMore(row, options)))
      Object.assign(this, { entity: ownToLoad(row, 'a reference') });
    return super.load(options) as never;
  }
}

/** A lazy property that the table's `populate` does not name. */
export class UnloadedScalar extends ScalarReference<unknown> {
  readonly #row: object;
  readonly #name: string;

  constructor(row: object, name: string) {
    super(undefined, false);
    this.#row = row;
    this.#name = name;
  }

  override async load(options?: never) {
    const own = ownToLoad(this.#row, `'${this.#name}'`)[this.#name] as ScalarReference<unknown>;
    this.set(await own.load(options));
    return this.unwrap();
  }
}
