// The collections and references of a shared row. A call that would load or change one goes to the row's stand-in.
import { Collection, type EntityManager, Reference, ScalarReference, Utils } from '@mikro-orm/core';
import { type EntityInstance, metaOf, unwrapReference } from '../../mikro-orm/entity.ts';
import type { OrmMethod } from '../../mikro-orm/internals.ts';
import { ambientManager, flushingManagerOf } from './find-manager.ts';
import { isSharedRow, notLoadableError, readOnlyError, sharedRowStateOf } from './shared-row-marker.ts';
import { standInFor } from './stand-in.ts';

/** The stand-in on which to load `what`. Throws outside a request context or a transaction. */
export function standInForLoading(row: object, what: string): EntityInstance {
  const em = metaOf(row).embeddable ? undefined : ambientManager(row);
  if (!em) throw notLoadableError(row, what);
  return standInFor(row, em);
}

/** Whether a row or a collection already has everything along one `populate` path. */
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

/** Whether the options of a `load` ask for anything that the shared value does not have. */
function asksForMore(value: object, { populate, where }: LoadOptions = {}): boolean {
  const paths = [populate || []].flat().map((path) => String(path).split('.'));
  return !!where || ![[], ...paths].every((path) => hasPopulated(value, path));
}

/** A collection of a shared row. Its methods are replaced below, so that it never changes. */
class SharedCollection extends Collection<object> {}

/** The EntityManager for a change to a shared collection: that of a caller's entity in `args`, or the ambient one. */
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
// These methods do nothing, as what MikroORM propagates in one request must not reach the next.
defineMethods(
  ['addWithoutPropagation', 'removeWithoutPropagation', 'hydrate', 'takeSnapshot', 'setDirty', 'populated'],
  () => () => {},
);

/** Makes the frozen collection `name` of a shared row. Without `loaded`, the collection is not initialised. */
export function sharedCollection(row: object, name: string, loaded?: { items: object[]; populated: boolean }): object {
  const collection = new SharedCollection(row, loaded?.items, false);
  collection.property = metaOf(row).properties[name];
  if (loaded?.populated) Collection.prototype.populated.call(collection);
  return Object.freeze(collection);
}

/** A `Ref` to a shared row. Each caller gets its own, since loading or setting a `Ref` changes what it points to. */
export class SharedReference extends Reference<object> {
  override async load(options?: never) {
    const row = this.unwrap();
    const refreshes = (options as LoadOptions | undefined)?.refresh && ambientManager(row);
    if (isSharedRow(row) && (refreshes || asksForMore(row, options)))
      Object.assign(this, { entity: standInForLoading(row, 'a reference') });
    return super.load(options) as never;
  }
}

/**
 * The `ScalarRef` of a lazy property that the table's `populate` does not name. It loads through the row's stand-in.
 */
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
