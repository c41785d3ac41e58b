// Replaces the shared rows that a caller's entity holds with stand-ins. This must be done after the fact, as no hook
// sees a plain assignment when it is made.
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
import { type EntityInstance, metaOf, unwrapReference } from '../../mikro-orm/entity.ts';
import { isToOne } from '../../mikro-orm/metadata.ts';
import { isSharedRow } from './shared-row-marker.ts';
import { containsShared, standInFor, unshareValue } from './stand-in.ts';

export type EntityCollection = Collection<object>;
/** Finds the EntityManager for the stand-ins. It is called only once there is something to replace. */
export type FindManager = () => EntityManager | undefined;

/** Collections that were given a shared row while no EntityManager was known. */
export const collectionsWithSharedRows = new WeakSet<EntityCollection>();

const embeddedByMeta = new WeakMap<EntityMetadata, readonly EntityProperty[]>();

function embeddedProps(meta: EntityMetadata): readonly EntityProperty[] {
  let props = embeddedByMeta.get(meta);
  if (!props) {
    props = meta.props.filter((prop) => prop.kind === ReferenceKind.EMBEDDED && !prop.embedded);
    embeddedByMeta.set(meta, props);
  }
  return props;
}

function replaceSharedInCollection(
  owner: EntityInstance,
  collection: EntityCollection,
  findManager: FindManager,
): void {
  // A new entity is always searched, as it may have passed shared rows to the collection's constructor.
  if (helper(owner).__managed && !collectionsWithSharedRows.has(collection)) return;
  const items = collection.getItems(false);
  const em = items.some(isSharedRow) && findManager();
  if (!em) return;
  collectionsWithSharedRows.delete(collection);
  const tail = items.slice(items.findIndex(isSharedRow));
  for (const item of tail.toReversed()) collection.removeWithoutPropagation(item);
  collection.add(tail.map((item) => (isSharedRow(item) ? standInFor(item, em) : item)));
}

export function replaceSharedInProperty(owner: EntityInstance, prop: EntityProperty, findManager: FindManager): void {
  const value = owner[prop.name];
  if (typeof value !== 'object' || value === null) return;
  const em = containsShared(value) && findManager();
  if (em) {
    const own = unshareValue(value, em);
    owner[prop.name] = isToOne(prop) ? Reference.wrapReference(unwrapReference(own), prop) : own;
  } else if (Utils.isCollection(value)) replaceSharedInCollection(owner, value as EntityCollection, findManager);
  if (prop.kind !== ReferenceKind.EMBEDDED) return;
  for (const inner of [owner[prop.name] as EntityInstance].flat()) {
    if (inner && metaOf(inner) && !isSharedRow(inner)) replaceSharedRows(inner, findManager);
  }
}

export function replaceSharedInEmbeddables(owner: object, findManager: FindManager): void {
  for (const prop of embeddedProps(metaOf(owner))) replaceSharedInProperty(owner as EntityInstance, prop, findManager);
}

export function replaceSharedRows(owner: object, findManager: FindManager): void {
  for (const prop of metaOf(owner).relations) replaceSharedInProperty(owner as EntityInstance, prop, findManager);
  replaceSharedInEmbeddables(owner, findManager);
}
