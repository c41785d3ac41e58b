import {
  Cascade,
  Collection,
  EntityLoader,
  EntityManager,
  type EntityProperty,
  helper,
  Reference,
  UnitOfWork,
  Utils,
} from '@mikro-orm/core';
import { once, wrapMethod } from '../wrap.ts';
import { type Entity, isShared, metaOf, notLoadable, ownReference } from './marker.ts';

type Items = Collection<object>;

interface Hint {
  field: string;
  all?: boolean;
  children?: Hint[];
}

const unwrap = (value: unknown) => Reference.unwrapReference(value as object) as object;
const emOf = (entity: object) => helper(entity).__em;

function removesTarget(prop: EntityProperty): boolean {
  return !!prop.orphanRemoval || !!prop.cascade?.some((type) => type === Cascade.REMOVE || type === Cascade.ALL);
}

/** No unit of work ever takes a shared row in. Where one would delete it, the caller's own reference steps in. */
function guardUnitOfWork(): void {
  const { prototype } = UnitOfWork;
  for (const name of ['persist', 'merge', 'remove', 'cascade', 'scheduleOrphanRemoval']) {
    wrapMethod('UnitOfWork', prototype, name, (original) => {
      return function (entity, a, b, c) {
        return isShared(entity) ? undefined : original.call(this, entity, a, b, c);
      };
    });
  }
  wrapMethod('UnitOfWork', prototype, 'cascadeReference', (original) => {
    return function (entity, prop, type, visited, options) {
      if (removesTarget(prop)) {
        const target = unwrap(entity[prop.name]);
        if (isShared(target)) entity[prop.name] = Reference.wrapReference(ownReference(target, emOf(entity)), prop);
      }
      return original.call(this, entity, prop, type, visited, options);
    };
  });
  wrapMethod('EntityManager', EntityManager.prototype, 'remove', (original) => {
    return function (entities) {
      return original.call(
        this,
        mapItems(entities, (item) => (isShared(item) ? ownReference(item, this) : item)),
      );
    };
  });
}

/** Applies `change` to an entity, a `Ref` or each of many, and keeps what it leaves alone as it was given. */
function mapItems(given: unknown, change: (item: object) => object): unknown {
  if (typeof given !== 'object' || given === null) return given;
  if (!Utils.isEntity(given, true) && Symbol.iterator in given) {
    return Array.from(given as Iterable<unknown>, (item) => mapItems(item, change));
  }
  const item = unwrap(given);
  const changed = change(item);
  return changed === item ? given : changed;
}

/** Collections that were given a shared row. Only they need to compare members by key. */
const holdingShared = new WeakSet<Items>();

/** The member of `collection` that is the same database row as `item`, else `item`. */
function memberFor(collection: Items, item: object): object {
  if (!isShared(item) && !(holdingShared.has(collection) && Utils.isEntity(item))) return item;
  const wrapped = helper(item);
  if (!wrapped.hasPrimaryKey()) return item;
  const key = wrapped.getSerializedPrimaryKey();
  const same = (member: object) =>
    metaOf(member).root === metaOf(item).root && helper(member).getSerializedPrimaryKey() === key;
  return collection.getItems(false).find(same) ?? item;
}

function admit(collection: Items, given: object): object {
  const item = memberFor(collection, given);
  if (!isShared(item)) return item;
  // On these sides, adding or removing the item writes to it.
  if (!collection.property.owner || removesTarget(collection.property)) {
    return ownReference(item, emOf(collection.owner));
  }
  holdingShared.add(collection);
  return item;
}

/** A collection compares by identity, and a shared row is not the entity that it loaded for the same key. */
function guardCollections(): void {
  const choosers = { add: admit, set: admit, remove: memberFor };
  for (const [name, choose] of Object.entries(choosers)) {
    wrapMethod('Collection', Collection.prototype, name, (original) => {
      return function (...args) {
        return original.apply(
          this,
          args.map((arg) => mapItems(arg, (item) => choose(this, item))),
        );
      };
    });
  }
  wrapMethod('Collection', Collection.prototype, 'contains', (original) => {
    return function (item, check) {
      return original.call(this, item && memberFor(this, unwrap(item)), check);
    };
  });
}

async function ownEntity(shared: object, em: EntityManager): Promise<object> {
  const reference = ownReference(shared, em);
  if (helper(reference).__initialized) return reference;
  const options = { filters: false, flushMode: 'commit', schema: helper(shared).getSchema() } as const;
  return (await em.findOne(metaOf(shared).class, reference as never, options as never)) ?? reference;
}

async function replaceShared(owner: Entity, name: string): Promise<void> {
  const em = emOf(owner);
  const value = owner[name];
  if (!em) return;
  if (!Utils.isCollection(value)) {
    const own = await ownEntity(unwrap(value), em);
    owner[name] = Reference.wrapReference(own, metaOf(owner).properties[name]);
    return;
  }
  const collection = value as Items;
  const items = collection.getItems(false);
  const own = await Promise.all(items.map((item) => (isShared(item) ? ownEntity(item, em) : item)));
  const dirty = collection.isDirty();
  for (const item of items) collection.removeWithoutPropagation(item);
  for (const item of own) collection.addWithoutPropagation(item);
  collection.setDirty(dirty);
}

/** Whether populating `value` as `hint` says would have to write to a shared row. */
function reachesInto(value: unknown, hint: Hint, refresh: boolean): boolean {
  if (typeof value !== 'object' || value === null) return false;
  const deeper = refresh || !!hint.all || !!hint.children?.length;
  if (Utils.isCollection(value)) return deeper && holdingShared.has(value as Items);
  const target = unwrap(value);
  return isShared(target) && (deeper || !helper(target).__initialized);
}

/** Populating through a shared row first swaps it for the caller's own entity. */
function guardPopulate(): void {
  wrapMethod('EntityLoader', EntityLoader.prototype, 'populateField', (original) => {
    return function (entityName, entities: Entity[], hint: Hint, options) {
      const [name] = hint.field.split(':');
      let swaps: Promise<void>[] | undefined;
      let own = entities;
      for (const entity of entities) {
        if (isShared(entity)) {
          if (!isLoaded(entity, name)) return Promise.reject(notLoadable(entity, `'${name}'`));
          own = own.filter((other) => other !== entity);
        } else if (reachesInto(entity[name], hint, !!options.refresh)) {
          swaps ??= [];
          swaps.push(replaceShared(entity, name));
        }
      }
      if (!swaps) return original.call(this, entityName, own, hint, options);
      return Promise.all(swaps).then(() => original.call(this, entityName, own, hint, options));
    };
  });
}

function isLoaded(row: Entity, name: string): boolean {
  const value = row[name];
  if (value === undefined || Utils.isCollection(value)) return false;
  return !Utils.isEntity(value, true) || helper(unwrap(value)).__initialized;
}

/** Teaches MikroORM about shared rows. Other entities pass through unchanged. */
export const guardSharedRows = once(() => {
  guardUnitOfWork();
  guardCollections();
  guardPopulate();
});
