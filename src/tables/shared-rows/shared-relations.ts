// The collections and references of a shared row. What would load or change one goes to the caller's own entity.
import { Collection, type EntityManager, Reference, ScalarReference, Utils } from '@mikro-orm/core';
import { type EntityInstance, metaOf, unwrapReference } from '../../mikro-orm/entity.ts';
import type { OrmMethod } from '../../mikro-orm/internals.ts';
import { ambientManager, flushingManagerOf } from './find-manager.ts';
import { isSharedRow, notLoadableError, readOnlyError, sharedRowStateOf } from './shared-row-marker.ts';
import { standInFor } from './stand-in.ts';

/** The caller's own entity, for loading `what`. That takes a request or a transaction. */
export function standInForLoading(row: object, what: string): EntityInstance {
  const em = metaOf(row).embeddable ? undefined : ambientManager(row);
  if (!em) throw notLoadableError(row, what);
  return standInFor(row, em);
}

/** Whether a row already has all that these `populate` paths name. */
function hasPopulated(row: unknown, [name, ...rest]: readonly string[]): boolean {
  if (row === null) return true;
  if (Utils.isCollection(row))
    return row.isInitialized() && row.getItems().every((item) => hasPopulated(item, [name, ...rest]));
  if (row === undefined || (isSharedRow(unwrapReference(row)) && !sharedRowStateOf(unwrapReference(row)).loaded))
    return false;
  return name === undefined || hasPopulated(unwrapReference(row)[name], rest);
}

interface LoadOptions {
  readonly populate?: readonly string[] | string | false;
  readonly refresh?: boolean;
  readonly where?: unknown;
}

function asksForMore(value: object, { populate, where }: LoadOptions = {}): boolean {
  const paths = [populate || []].flat().map((path) => String(path).split('.'));
  return !!where || ![[], ...paths].every((path) => hasPopulated(value, path));
}

class SharedCollection extends Collection<object> {}

function managerAmong(collection: SharedCollection, args: readonly unknown[]): EntityManager | undefined {
  const items = args.flatMap((arg) => (Utils.isEntity(arg, true) ? [arg] : Utils.asArray(arg)));
  const own = items.map(unwrapReference).find((item) => Utils.isEntity(item) && !isSharedRow(item));
  return own ? flushingManagerOf(own) : ambientManager(collection.owner);
}

function defineMethods(names: readonly string[], make: (name: string) => OrmMethod): void {
  for (const name of names) Object.defineProperty(SharedCollection.prototype, name, { value: make(name) });
}

const collectionOf = (entity: EntityInstance, { property }: SharedCollection) =>
  entity[property.name] as Record<string, OrmMethod>;

defineMethods(['add', 'remove', 'removeAll', 'set'], (name) => {
  return function (this: SharedCollection, ...args) {
    const em = managerAmong(this, args);
    if (!em) throw readOnlyError(this.owner, this.property.name);
    return collectionOf(standInFor(this.owner, em), this)[name](...args);
  };
});
defineMethods(['init', 'load', 'loadCount', 'matching'], (name) => {
  return async function (this: SharedCollection, options) {
    const atHand = name !== 'matching' && !options?.refresh && !asksForMore(this, options);
    if (atHand) return name === 'loadCount' ? this.length : this;
    return collectionOf(standInForLoading(this.owner, `the collection '${this.property.name}'`), this)[name](options);
  };
});
defineMethods(['loadItems'], () => {
  return async function (this: SharedCollection, options) {
    return (await this.load(options)).getItems(false);
  };
});
defineMethods(['checkInitialized'], () => {
  return function (this: SharedCollection) {
    if (!this.isInitialized()) throw notLoadableError(this.owner, `the collection '${this.property.name}'`);
  };
});
// What MikroORM propagates from one request must not reach the next.
defineMethods(
  ['addWithoutPropagation', 'removeWithoutPropagation', 'hydrate', 'takeSnapshot', 'setDirty', 'populated'],
  () => {
    return () => {};
  },
);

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
    if (isSharedRow(row) && (refreshes || asksForMore(row, options)))
      Object.assign(this, { entity: standInForLoading(row, 'a reference') });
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
    const own = standInForLoading(this.#row, `'${this.#name}'`)[this.#name] as ScalarReference<unknown>;
    this.set(await own.load(options));
    return this.unwrap();
  }
}
