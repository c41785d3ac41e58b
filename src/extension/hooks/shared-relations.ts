// Assignments and collections, where MikroORM at once changes the other side of a relation.
import { Collection, EntityHelper, type EntityMetadata, type EntityProperty, helper, Utils } from '@mikro-orm/core';
import { metaOf, unwrapReference } from '../../mikro-orm/entity.ts';
import type { OrmMethod } from '../../mikro-orm/internals.ts';
import { isInverseOne } from '../../mikro-orm/metadata.ts';
import { flushingManagerOf } from '../../tables/shared-rows/find-manager.ts';
import { collectionsWithSharedRows, type EntityCollection } from '../../tables/shared-rows/replace-shared-rows.ts';
import { isSharedRow } from '../../tables/shared-rows/shared-row-marker.ts';
import { standInFor } from '../../tables/shared-rows/stand-in.ts';
import { wrapMethod } from './wrap.ts';

/** Applies `change` to an entity, a `Ref` or each of many. What it leaves alone is returned as it was given. */
export function mapEntities(given: unknown, change: (item: object) => object): unknown {
  if (typeof given !== 'object' || given === null) return given;
  const item = unwrapReference(given);
  if (Utils.isEntity(item)) {
    const changed = change(item);
    return changed === item ? given : changed;
  }
  if (!(Symbol.iterator in given) || ArrayBuffer.isView(given)) return given;
  const items = [...(given as Iterable<unknown>)];
  const changed = items.map((one) => mapEntities(one, change));
  // An iterator cannot be read again.
  return changed.some((one, i) => one !== items[i]) || 'next' in given ? changed : given;
}

/** MikroORM's setter for one side of a two-sided relation, given the caller's own entity in place of a shared row. */
function guardedSetter(prop: EntityProperty, set: OrmMethod): OrmMethod {
  return function (value) {
    // Such a row was never told of this entity, so there is nothing to undo in it.
    if (isInverseOne(prop) && isSharedRow(unwrapReference(this[prop.name]))) delete helper(this).__data[prop.name];
    const row = unwrapReference(value);
    if (!isSharedRow(row)) return set.call(this, value);
    const em = flushingManagerOf(this);
    if (em) return set.call(this, standInFor(row, em));
    // The other side is set once an EntityManager takes the owner in.
    if (isInverseOne(prop)) helper(this).__data[prop.name] = value;
    else set.call(this, value);
  };
}

const guarded = new WeakSet<object>();

function guardDescriptors({ definedProperties, relations }: EntityMetadata): void {
  if (guarded.has(definedProperties)) return;
  guarded.add(definedProperties);
  for (const prop of relations) {
    const descriptor = definedProperties[prop.name];
    if (descriptor?.set) descriptor.set = guardedSetter(prop, descriptor.set);
  }
}

/** An entity gets its setters from the metadata as it is loaded or persisted, and until then one by one. */
function guardSetters(): void {
  wrapMethod('EntityHelper', EntityHelper, 'ensurePropagation', (original) => {
    return function (entity) {
      if (!entity.__gettersDefined && metaOf(entity)) guardDescriptors(metaOf(entity));
      return original.call(this, entity);
    };
  });
  wrapMethod('EntityHelper', EntityHelper, 'defineReferenceProperty', (original) => {
    return function (meta, prop: EntityProperty, owner, hydrator) {
      original.call(this, meta, prop, owner, hydrator);
      const set = Object.getOwnPropertyDescriptor(owner, prop.name)?.set as OrmMethod;
      Object.defineProperty(owner, prop.name, { set: guardedSetter(prop, set) });
    };
  });
}

/** The member of `collection` that is the same database row as `item`, else `item`. */
function memberFor(collection: EntityCollection, item: object): object {
  if (!isSharedRow(item) && !collectionsWithSharedRows.has(collection)) return item;
  const wrapped = helper(item);
  if (!wrapped.hasPrimaryKey()) return item;
  const key = wrapped.getSerializedPrimaryKey();
  const same = (member: object) =>
    metaOf(member).root === metaOf(item).root && helper(member).getSerializedPrimaryKey() === key;
  return collection.getItems(false).find(same) ?? item;
}

function ownItem(collection: EntityCollection, item: object): object {
  const member = memberFor(collection, item);
  if (!isSharedRow(item)) return member;
  const em = flushingManagerOf(collection.owner) ?? helper(member).__em;
  const own = em && standInFor(item, em);
  if (member !== item) return member;
  if (!own) collectionsWithSharedRows.add(collection);
  return own ?? item;
}

export function guardRelations(): void {
  guardSetters();
  const { prototype } = Collection;
  for (const name of ['add', 'set', 'remove']) {
    wrapMethod('Collection', prototype, name, (original) => {
      return function (...args) {
        return original.apply(
          this,
          args.map((arg) => mapEntities(arg, (item) => ownItem(this, item))),
        );
      };
    });
  }
  wrapMethod('Collection', prototype, 'contains', (original) => {
    return function (item, check) {
      return original.call(this, Utils.isEntity(item, true) ? memberFor(this, unwrapReference(item)) : item, check);
    };
  });
  wrapMethod('Collection', prototype, 'propagate', (original) => {
    return function (item, method) {
      if (!isSharedRow(item)) original.call(this, item, method);
    };
  });
}
