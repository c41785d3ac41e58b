// Puts stand-ins in place of shared rows in relation setters and collections. MikroORM updates the other side of a
// relation at once there, which a frozen row cannot take.
import { Collection, EntityHelper, type EntityMetadata, type EntityProperty, helper, Utils } from '@mikro-orm/core';
import { metaOf, unwrapReference } from '../../mikro-orm/entity.ts';
import type { OrmMethod } from '../../mikro-orm/internals.ts';
import { isInverseOne } from '../../mikro-orm/metadata.ts';
import { flushingManagerOf } from '../../tables/shared-rows/find-manager.ts';
import { collectionsWithSharedRows, type EntityCollection } from '../../tables/shared-rows/replace-shared-rows.ts';
import { isSharedRow } from '../../tables/shared-rows/shared-row-marker.ts';
import { standInFor } from '../../tables/shared-rows/stand-in.ts';
import { wrapMethod } from './wrap.ts';

/** Applies `change` to an entity, a `Ref`, or each item of an iterable. Returns `given` itself if nothing changes. */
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
  // An iterator has been used up by now, so its items are returned even if none has changed.
  return changed.some((one, i) => one !== items[i]) || 'next' in given ? changed : given;
}

/**
 * Wraps MikroORM's setter of a two-sided relation, so that it gets the caller's own entity in place of a shared row.
 */
function guardedSetter(prop: EntityProperty, set: OrmMethod): OrmMethod {
  return function (value) {
    // The old value is a shared row that was never linked back to this entity, so MikroORM must not unlink it.
    if (isInverseOne(prop) && isSharedRow(unwrapReference(this[prop.name]))) delete helper(this).__data[prop.name];
    const row = unwrapReference(value);
    if (!isSharedRow(row)) return set.call(this, value);
    const em = flushingManagerOf(this);
    if (em) return set.call(this, standInFor(row, em));
    // There is no EntityManager to make a stand-in yet. The other side is set once one manages this entity.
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

/**
 * Guards both ways in which an entity gets its setters: from the metadata when it is loaded or persisted, and before
 * that one property at a time.
 */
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

/** The item of `collection` that is the same database row as `item`, or else `item` itself. */
function memberFor(collection: EntityCollection, item: object): object {
  if (!isSharedRow(item) && !collectionsWithSharedRows.has(collection)) return item;
  const wrapped = helper(item);
  if (!wrapped.hasPrimaryKey()) return item;
  const key = wrapped.getSerializedPrimaryKey();
  const same = (member: object) =>
    metaOf(member).root === metaOf(item).root && helper(member).getSerializedPrimaryKey() === key;
  return collection.getItems(false).find(same) ?? item;
}

/** What `collection` takes in place of `item`: the item that it has for that row, or a stand-in if one can be made. */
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
