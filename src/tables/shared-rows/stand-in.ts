// The caller's own entity for a shared row: what `em.findOne` would have given when the row was read.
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
import { copyData, copyValue } from '../../base/copy.ts';
import type { Data } from '../../base/sql.ts';
import { internalName } from '../../mikro-orm/compat.ts';
import { type Entity, metaOf, unwrap } from '../../mikro-orm/entity.ts';
import { isInverseOne, isToMany, isToOne, targetKeysOf } from '../../mikro-orm/metadata.ts';
import { frozenParts, isShared, traitsOf } from './marker.ts';

/** Stand-ins that no read has confirmed, and their rows. A row may be of any age, so it must not answer later reads. */
const unconfirmed = new WeakMap<object, Entity>();

export const isUnconfirmed = (entity: object) => unconfirmed.has(entity);

function ownReference(row: Entity, em: EntityManager): Entity {
  const meta = metaOf(row);
  const wrapped = helper(row);
  const key = wrapped.hasPrimaryKey() ? undefined : targetKeysOf(meta).find((name) => row[name] != null);
  const options = { schema: wrapped.getSchema(), key };
  return em.getReference(meta.class, (key ? row[key] : wrapped.getPrimaryKey()) as never, options as never) as never;
}

/** A copy of part of a shared row that the caller may change, with references of its own for the rows in it. */
function thaw(value: unknown, own: (row: Entity) => object): unknown {
  return copyValue(value, (item) => {
    if (item instanceof ScalarReference) return item.isInitialized() ? thaw(item.unwrap(), own) : undefined;
    const target = unwrap(item);
    if (!isShared(target)) return item;
    if (!metaOf(target).embeddable) return item === target ? own(target) : Reference.create(own(target));
    const copy = blankEmbeddable(target);
    for (const name of namesIn(target)) copy[name] = thaw(target[name], own);
    return copy;
  });
}

function blankEmbeddable(shared: Entity): Entity {
  const meta = metaOf(shared);
  if (!meta.forceConstructor) return Object.create(meta.class.prototype);
  return Reflect.construct(meta.class, constructorArguments(shared));
}

export function constructorArguments(entity: Entity): unknown[] {
  return ((metaOf(entity).constructorParams ?? []) as string[]).map((name) => entity[name]);
}

/** The mapped properties, some of which may be accessors of the class, and whatever hooks have added. */
function namesIn(row: Entity): string[] {
  const mapped = metaOf(row).hydrateProps.filter((prop) => !prop.embedded && !isToMany(prop) && !isComputed(prop));
  const names = new Set([...mapped.map(({ name }) => name), ...Object.keys(row)]);
  return [...names].filter((name) => row[name] !== undefined && !Utils.isCollection(row[name]));
}

const isComputed = ({ getter, setter }: EntityProperty) => getter && !setter;

/** What the caller has changed and not flushed, by the names that a row from the database has. */
function unflushed(entity: object, em: EntityManager): Data {
  const comparator = em.getComparator();
  const before = helper(entity).__originalEntityData ?? {};
  return comparator.diffEntities(internalName(metaOf(entity)), before, comparator.prepareEntity(entity));
}

function hydrate(entity: object, data: Data, em: EntityManager, { fromDatabase } = { fromDatabase: false }): void {
  const schema = helper(entity).getSchema();
  em.getHydrator().hydrate(entity, metaOf(entity), data, em.getEntityFactory(), 'full', false, fromDatabase, schema);
}

function valuesFor(row: Entity, names: readonly string[], em: EntityManager): Data {
  return Object.fromEntries(names.map((name) => [name, thaw(row[name], (target) => ownReference(target, em))]));
}

function fill(own: Entity, row: Entity, em: EntityManager): void {
  const meta = metaOf(row);
  const changed = unflushed(own, em);
  const isPending = (prop: EntityProperty) =>
    own[prop.name] !== undefined &&
    (prop.name in changed || prop.kind === ReferenceKind.EMBEDDED || isInverseOne(prop));
  // A reference knows only the root of an inheritance.
  if (meta.class.prototype instanceof metaOf(own).class) Object.setPrototypeOf(own, meta.class.prototype);
  const wrapped = Object.assign(helper(own), { __initialized: true, __onLoadFired: true });
  EntityHelper.ensurePropagation(own);

  const data: Data = {};
  for (const [name, value] of Object.entries(valuesFor(row, namesIn(row), em))) {
    const prop: EntityProperty | undefined = meta.properties[name];
    if (!prop) own[name] ??= value;
    else if (!isPending(prop)) data[name] = value;
  }
  hydrate(own, data, em);
  wrapped.__originalEntityData = em.getComparator().prepareEntity(row);
  // With the others not marked as loaded, `em.findOne` reads again instead of trusting the identity map.
  wrapped.__loadedProperties = new Set(meta.primaryKeys);
  unconfirmed.set(own, row);
}

/** An entity counts as loaded after a read with `fields`, and so does a reference after its first update. */
function complete(own: Entity, row: Entity, em: EntityManager): void {
  const { __loadedProperties: loaded, __originalEntityData: before } = helper(own);
  const { properties } = metaOf(own);
  const lacks = (name: string) => own[name] === undefined && name in properties && !loaded.has(name);
  if (!before || unconfirmed.has(own) || !Object.keys(row).some(lacks)) return;
  const changed = unflushed(own, em);
  const names = namesIn(row).filter((name) => lacks(name) && !(name in changed));
  hydrate(own, valuesFor(row, names, em), em);
  for (const [name, value] of Object.entries(unflushed(own, em)))
    if (!(name in changed)) (before as Data)[name] = value;
  for (const name of names) loaded.delete(name);
  unconfirmed.set(own, row);
}

/** The entity that `em` has for this row, made from the row's values if it has none that is loaded. Sends nothing. */
export function standIn(shared: object, em: EntityManager, seen = new Set<object>()): Entity {
  const row = shared as Entity;
  const own = ownReference(row, em);
  if (!traitsOf(row).loaded || seen.has(row)) return own;
  seen.add(row);
  if (helper(own).__initialized) complete(own, row, em);
  else fill(own, row, em);
  helper(own).setSerializationContext({ populate: [...(traitsOf(row).serialization.populate ?? [])] as never });
  for (const { name } of metaOf(row).relations) {
    const target = unwrap(row[name]);
    if (isShared(target) && traitsOf(target).loaded) standIn(target, em, seen);
  }
  return own;
}

/** Whether `value` is a shared row, a `Ref` to one or a part of one, or is an array with any of those. */
export function needsOwn(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return isShared(unwrap(value)) || frozenParts.has(value) || (Array.isArray(value) && value.some(needsOwn));
}

/** `value` with the caller's own in place of all that `needsOwn` finds. */
export function ownValue(value: unknown, em: EntityManager): unknown {
  if (!needsOwn(value)) return value;
  if (Array.isArray(value)) return Array.from(value, (item) => ownValue(item, em));
  return thaw(value, (row) => standIn(row, em));
}

/** Whether setting a read's value does no more than replace the stand-in's. */
function mayOverwrite(prop: EntityProperty | undefined, value: unknown): boolean {
  if (!prop || prop.primary || isToMany(prop) || isInverseOne(prop)) return false;
  return !isToOne(prop) || (value === null && !prop.orphanRemoval);
}

const keyOf = (value: unknown) =>
  value && (Utils.isEntity(value, true) ? helper(unwrap(value)).getSerializedPrimaryKey() : value);

/** A read's data without the inverse sides that the caller has changed. Merging them would undo the change. */
export function withoutChangedInverses(entity: Entity, data: Data): Data {
  const row = unconfirmed.get(entity) as Entity;
  const isChanged = (name: string, prop: EntityProperty | undefined = metaOf(entity).properties[name]) =>
    prop && isInverseOne(prop) && keyOf(entity[name] ?? null) !== keyOf(row[name] ?? null);
  return Object.fromEntries(Object.entries(data).filter(([name]) => !isChanged(name)));
}

/** Gives a stand-in what a read has found. MikroORM's own merge would keep a value that has become null. */
export function confirm(entity: object, meta: EntityMetadata, data: Data, em: EntityManager): void {
  const changed = unflushed(entity, em);
  const names = Object.keys(data).filter(
    (name) => !(name in changed) && mayOverwrite(meta.properties[name], data[name]),
  );
  hydrate(entity, copyData(Object.fromEntries(names.map((name) => [name, data[name]]))), em, { fromDatabase: true });
  const wrapped = helper(entity);
  const now: Data = em.getComparator().prepareEntity(entity);
  for (const name of names) (wrapped.__originalEntityData as Data)[name] = now[name];
  for (const name of Object.keys(data)) wrapped.__loadedProperties.add(name);
  const isRead = ({ name, lazy, kind }: EntityProperty) => lazy || kind === ReferenceKind.EMBEDDED || name in data;
  if (meta.comparableProps.every(isRead)) unconfirmed.delete(entity);
}

/** Reads stand-ins again, which `confirm` then takes in. */
export async function reread(entities: readonly object[]): Promise<void> {
  for (const entity of entities) {
    const { __em: em, __schema: schema } = helper(entity);
    if (!unconfirmed.has(entity) || !em) continue;
    const alike = entities.filter((other) => metaOf(other) === metaOf(entity) && helper(other).__schema === schema);
    const keys = alike.map((other) => helper(other).getPrimaryKey());
    await em.find(metaOf(entity).class, keys as never, { filters: false, flushMode: 'commit', schema } as never);
    for (const other of alike) unconfirmed.delete(other);
  }
}
