// A stand-in is the caller's own entity for a shared row: what `em.findOne` would have given when the row was read. It
// takes the row's place wherever MikroORM needs an entity that it can manage.
import {
  EntityHelper,
  type EntityManager,
  type EntityMetadata,
  type EntityProperty,
  helper,
  Reference,
  ReferenceKind,
  ScalarReference,
  Utils,
} from '@mikro-orm/core';
import { copyRowData, copyValue } from '../../base/copy.ts';
import type { RowData } from '../../base/sql-types.ts';
import { internalEntityName } from '../../mikro-orm/compat.ts';
import { type EntityInstance, metaOf, unwrapReference } from '../../mikro-orm/entity.ts';
import { isInverseOne, isToMany, isToOne, targetKeyOf } from '../../mikro-orm/metadata.ts';
import { frozenParts, isSharedRow, sharedRowStateOf } from './shared-row-marker.ts';

/**
 * The stand-ins that no read has confirmed yet, with their shared rows. A row may be of any age, so its stand-in must
 * not answer later reads from the identity map.
 */
const unconfirmed = new WeakMap<object, EntityInstance>();

export const isUnconfirmedStandIn = (entity: object) => unconfirmed.has(entity);

function ownReference(row: EntityInstance, em: EntityManager): EntityInstance {
  const meta = metaOf(row);
  const wrapped = helper(row);
  const key = targetKeyOf(row);
  const options = { schema: wrapped.getSchema(), key };
  return em.getReference(meta.class, (key ? row[key] : wrapped.getPrimaryKey()) as never, options as never) as never;
}

/**
 * Makes a mutable copy of a value from a shared row. `own` supplies the caller's entity for each shared row inside it.
 */
function thaw(value: unknown, own: (row: EntityInstance) => object): unknown {
  return copyValue(value, (item) => {
    if (item instanceof ScalarReference) return item.isInitialized() ? thaw(item.unwrap(), own) : undefined;
    const target = unwrapReference(item);
    if (!isSharedRow(target)) return item;
    if (!metaOf(target).embeddable) return item === target ? own(target) : Reference.create(own(target));
    const copy = blankEmbeddable(target);
    for (const name of namesIn(target)) copy[name] = thaw(target[name], own);
    return copy;
  });
}

function blankEmbeddable(shared: EntityInstance): EntityInstance {
  const meta = metaOf(shared);
  if (!meta.forceConstructor) return Object.create(meta.class.prototype);
  return Reflect.construct(meta.class, constructorArguments(shared));
}

export function constructorArguments(entity: EntityInstance): unknown[] {
  return ((metaOf(entity).constructorParams ?? []) as string[]).map((name) => entity[name]);
}

/**
 * The properties to copy from a row: the mapped ones, which may be accessors of the class, and any that hooks added.
 */
function namesIn(row: EntityInstance): string[] {
  const mapped = metaOf(row).hydrateProps.filter((prop) => !prop.embedded && !isToMany(prop) && !isComputed(prop));
  const names = new Set([...mapped.map(({ name }) => name), ...Object.keys(row)]);
  return [...names].filter((name) => row[name] !== undefined && !Utils.isCollection(row[name]));
}

const isComputed = ({ getter, setter }: EntityProperty) => getter && !setter;

/** The changes that the caller has made and not yet flushed, keyed as in a row from the database. */
function unflushedChanges(entity: object, em: EntityManager): RowData {
  const comparator = em.getComparator();
  const before = helper(entity).__originalEntityData ?? {};
  return comparator.diffEntities(internalEntityName(metaOf(entity)), before, comparator.prepareEntity(entity));
}

function hydrate(entity: object, data: RowData, em: EntityManager, { fromDatabase } = { fromDatabase: false }): void {
  const schema = helper(entity).getSchema();
  em.getHydrator().hydrate(entity, metaOf(entity), data, em.getEntityFactory(), 'full', false, fromDatabase, schema);
}

function valuesFor(row: EntityInstance, names: readonly string[], em: EntityManager): RowData {
  return Object.fromEntries(names.map((name) => [name, thaw(row[name], (target) => ownReference(target, em))]));
}

/** Initialises the caller's reference from the shared row, and keeps any changes that the caller has made to it. */
function fillReference(own: EntityInstance, row: EntityInstance, em: EntityManager): void {
  const meta = metaOf(row);
  const changed = unflushedChanges(own, em);
  const isPending = (prop: EntityProperty) =>
    own[prop.name] !== undefined &&
    (prop.name in changed || prop.kind === ReferenceKind.EMBEDDED || isInverseOne(prop));
  // A reference is an instance of the root class of an inheritance hierarchy, so it may need the row's subclass.
  if (meta.class.prototype instanceof metaOf(own).class) Object.setPrototypeOf(own, meta.class.prototype);
  const wrapped = Object.assign(helper(own), { __initialized: true, __onLoadFired: true });
  EntityHelper.ensurePropagation(own);

  const data: RowData = {};
  for (const [name, value] of Object.entries(valuesFor(row, namesIn(row), em))) {
    const prop: EntityProperty | undefined = meta.properties[name];
    if (!prop) own[name] ??= value;
    else if (!isPending(prop)) data[name] = value;
  }
  hydrate(own, data, em);
  wrapped.__originalEntityData = em.getComparator().prepareEntity(row);
  // Only the key is marked as loaded, so that `em.findOne` reads the row again instead of trusting the identity map.
  wrapped.__loadedProperties = new Set(meta.primaryKeys);
  unconfirmed.set(own, row);
}

/**
 * Adds the properties that an initialised entity lacks. An entity counts as initialised after a read with `fields`, and
 * so does a reference after its first update.
 */
function fillMissingProperties(own: EntityInstance, row: EntityInstance, em: EntityManager): void {
  const { __loadedProperties: loaded, __originalEntityData: before } = helper(own);
  const { properties } = metaOf(own);
  const lacks = (name: string) => own[name] === undefined && name in properties && !loaded.has(name);
  if (!before || unconfirmed.has(own) || !Object.keys(row).some(lacks)) return;
  const changed = unflushedChanges(own, em);
  const names = namesIn(row).filter((name) => lacks(name) && !(name in changed));
  hydrate(own, valuesFor(row, names, em), em);
  for (const [name, value] of Object.entries(unflushedChanges(own, em)))
    if (!(name in changed)) (before as RowData)[name] = value;
  for (const name of names) loaded.delete(name);
  unconfirmed.set(own, row);
}

/** The entity that `em` has for a shared row, filled from the row's values if it is not loaded. It sends no query. */
export function standInFor(shared: object, em: EntityManager, seen = new Set<object>()): EntityInstance {
  const row = shared as EntityInstance;
  const own = ownReference(row, em);
  if (!sharedRowStateOf(row).loaded || seen.has(row)) return own;
  seen.add(row);
  if (helper(own).__initialized) fillMissingProperties(own, row, em);
  else fillReference(own, row, em);
  helper(own).setSerializationContext({ populate: [...(sharedRowStateOf(row).serialization.populate ?? [])] as never });
  for (const { name } of metaOf(row).relations) {
    const target = unwrapReference(row[name]);
    if (isSharedRow(target) && sharedRowStateOf(target).loaded) standInFor(target, em, seen);
  }
  return own;
}

/** Whether `value` is a shared row, a `Ref` to one, a frozen part of one, or an array that holds any of those. */
export function containsShared(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return (
    isSharedRow(unwrapReference(value)) ||
    frozenParts.has(value) ||
    (Array.isArray(value) && value.some(containsShared))
  );
}

/** Returns `value` with stand-ins and mutable copies in place of everything that `containsShared` finds. */
export function unshareValue(value: unknown, em: EntityManager): unknown {
  if (!containsShared(value)) return value;
  if (Array.isArray(value)) return Array.from(value, (item) => unshareValue(item, em));
  return thaw(value, (row) => standInFor(row, em));
}

/** Whether writing a read's value to a stand-in only replaces the old value, with no effect on other entities. */
function mayOverwrite(prop: EntityProperty | undefined, value: unknown): boolean {
  if (!prop || prop.primary || isToMany(prop) || isInverseOne(prop)) return false;
  return !isToOne(prop) || (value === null && !prop.orphanRemoval);
}

const comparableKeyOf = (value: unknown) =>
  value && (Utils.isEntity(value, true) ? helper(unwrapReference(value)).getSerializedPrimaryKey() : value);

/** Removes from a read's data the inverse sides that the caller has changed, as merging them would undo the change. */
export function withoutChangedInverses(entity: EntityInstance, data: RowData): RowData {
  const row = unconfirmed.get(entity) as EntityInstance;
  const isChanged = (name: string, prop: EntityProperty | undefined = metaOf(entity).properties[name]) =>
    prop && isInverseOne(prop) && comparableKeyOf(entity[name] ?? null) !== comparableKeyOf(row[name] ?? null);
  return Object.fromEntries(Object.entries(data).filter(([name]) => !isChanged(name)));
}

/** Updates a stand-in with what a read has found. MikroORM's own merge would keep an old value that has become null. */
export function confirmStandIn(entity: object, meta: EntityMetadata, data: RowData, em: EntityManager): void {
  const changed = unflushedChanges(entity, em);
  const names = Object.keys(data).filter(
    (name) => !(name in changed) && mayOverwrite(meta.properties[name], data[name]),
  );
  hydrate(entity, copyRowData(Object.fromEntries(names.map((name) => [name, data[name]]))), em, { fromDatabase: true });
  const wrapped = helper(entity);
  const now: RowData = em.getComparator().prepareEntity(entity);
  for (const name of names) (wrapped.__originalEntityData as RowData)[name] = now[name];
  for (const name of Object.keys(data)) wrapped.__loadedProperties.add(name);
  const isRead = ({ name, lazy, kind }: EntityProperty) => lazy || kind === ReferenceKind.EMBEDDED || name in data;
  if (meta.comparableProps.every(isRead)) unconfirmed.delete(entity);
}

/** Reads unconfirmed stand-ins again through their EntityManager, which passes the rows to `confirmStandIn`. */
export async function rereadStandIns(entities: readonly object[]): Promise<void> {
  for (const entity of entities) {
    const { __em: em, __schema: schema } = helper(entity);
    if (!unconfirmed.has(entity) || !em) continue;
    const alike = entities.filter((other) => metaOf(other) === metaOf(entity) && helper(other).__schema === schema);
    const keys = alike.map((other) => helper(other).getPrimaryKey());
    await em.find(metaOf(entity).class, keys as never, { filters: false, flushMode: 'commit', schema } as never);
    for (const other of alike) unconfirmed.delete(other);
  }
}
