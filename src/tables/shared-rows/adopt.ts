// Replaces what an entity of the caller's holds of shared rows. No hook sees a plain assignment as it is made.
import {
  type Collection,
  type EntityManager,
  type EntityMetadata,
  type EntityProperty,
  helper,
  Reference,
  ReferenceKind,
  Utils,
} from '@mikro-orm/core';
import { type Entity, metaOf, unwrap } from '../../mikro-orm/entity.ts';
import { isToOne } from '../../mikro-orm/metadata.ts';
import { isShared } from './marker.ts';
import { needsOwn, ownValue, standIn } from './stand-in.ts';

export type Items = Collection<object>;
/** Called only once there is something to replace. */
export type FindManager = () => EntityManager | undefined;

/** Collections that were given a shared row while no EntityManager was known. */
export const holdingShared = new WeakSet<Items>();

const embeddedByMeta = new WeakMap<EntityMetadata, readonly EntityProperty[]>();

function embeddedProps(meta: EntityMetadata): readonly EntityProperty[] {
  let props = embeddedByMeta.get(meta);
  if (!props) {
    props = meta.props.filter((prop) => prop.kind === ReferenceKind.EMBEDDED && !prop.embedded);
    embeddedByMeta.set(meta, props);
  }
  return props;
}

function adoptItems(owner: Entity, collection: Items, findManager: FindManager): void {
  // A new entity may have passed them to the collection's constructor.
  if (helper(owner).__managed && !holdingShared.has(collection)) return;
  const items = collection.getItems(false);
  const em = items.some(isShared) && findManager();
  if (!em) return;
  holdingShared.delete(collection);
  const tail = items.slice(items.findIndex(isShared));
  for (const item of tail.toReversed()) collection.removeWithoutPropagation(item);
  collection.add(tail.map((item) => (isShared(item) ? standIn(item, em) : item)));
}

export function adoptProperty(owner: Entity, prop: EntityProperty, findManager: FindManager): void {
  const value = owner[prop.name];
  if (typeof value !== 'object' || value === null) return;
  const em = needsOwn(value) && findManager();
  if (em) {
    const own = ownValue(value, em);
    owner[prop.name] = isToOne(prop) ? Reference.wrapReference(unwrap(own), prop) : own;
  } else if (Utils.isCollection(value)) adoptItems(owner, value as Items, findManager);
  if (prop.kind !== ReferenceKind.EMBEDDED) return;
  for (const inner of [owner[prop.name] as Entity].flat()) {
    if (inner && metaOf(inner) && !isShared(inner)) adopt(inner, findManager);
  }
}

export function adoptEmbeddables(owner: object, findManager: FindManager): void {
  for (const prop of embeddedProps(metaOf(owner))) adoptProperty(owner as Entity, prop, findManager);
}

export function adopt(owner: object, findManager: FindManager): void {
  for (const prop of metaOf(owner).relations) adoptProperty(owner as Entity, prop, findManager);
  adoptEmbeddables(owner, findManager);
}
