import {
  type Configuration,
  type EntityMetadata,
  type EntityProperty,
  helper,
  type MetadataStorage,
  type MikroORM,
  ReferenceKind,
} from '@mikro-orm/core';
import { closestName, didYouMean, suggestNames } from '../base/did-you-mean.ts';
import { FinderCacheError, showValue } from '../base/errors.ts';
import { isPlainObject } from '../base/structural-key.ts';
import { type EntityInstance, entityClassOf, entityNameOf, metaOf } from './entity.ts';
import { bestNameMatches, describeAmbiguity } from './entity-names.ts';

/** An ORM, or one of its EntityManagers. */
export interface HasMetadata {
  readonly config?: Configuration;
  getMetadata(): MetadataStorage;
}

export function allMetadata(orm: HasMetadata): EntityMetadata[] {
  return [...orm.getMetadata()];
}

/** Returns the entities that best match the name of an entity or of a table. */
export const entitiesNamed = (orm: HasMetadata, name: string, wanted?: (meta: EntityMetadata) => boolean) =>
  bestNameMatches(allMetadata(orm), name, orm.config?.get('schema'), wanted);

/** The metadata of this very class or schema. Unlike `findMetadata`, it never takes another entity of the same name. */
export const exactMetadata = (orm: HasMetadata, entity: unknown) =>
  allMetadata(orm).find((meta) => meta.class === entityClassOf(entity));

/**
 * Finds the metadata of an entity class, schema or name. For a class that the ORM does not know, it takes the ORM's
 * only entity of the same name, as `em.findOne` does.
 */
export function findMetadata(orm: HasMetadata, entity: unknown): EntityMetadata | undefined {
  if (typeof entity === 'string') {
    const fitting = entitiesNamed(orm, entity);
    return fitting.length === 1 ? fitting[0] : undefined;
  }
  const cls = entityClassOf(entity);
  const found = cls ? orm.getMetadata().find(cls as never) : undefined;
  if (found && found.class === cls) return found;
  // An undefined class must not match, as a pivot entity has no class in version 6.4.
  const isSame = (meta: EntityMetadata) => cls !== undefined && meta.class === cls;
  const namesakes = allMetadata(orm).filter((meta) => isSame(meta) || meta.className === entityNameOf(entity));
  return namesakes.length === 1 ? namesakes[0] : namesakes.find(isSame);
}

export const isToOne = ({ kind }: EntityProperty) =>
  kind === ReferenceKind.MANY_TO_ONE || kind === ReferenceKind.ONE_TO_ONE;

export const isToMany = ({ kind }: EntityProperty) =>
  kind === ReferenceKind.ONE_TO_MANY || kind === ReferenceKind.MANY_TO_MANY;

export const isInverseOne = (prop: EntityProperty) => prop.kind === ReferenceKind.ONE_TO_ONE && !prop.owner;

export function propertyOf(meta: EntityMetadata, name: string): EntityProperty | undefined {
  return Object.hasOwn(meta.properties, name) ? meta.properties[name] : undefined;
}

/** The entities that a relation can point at. Only a polymorphic relation has several. */
export function relationTargetsOf(prop: EntityProperty): EntityMetadata[] {
  if (prop.polymorphTargets?.length) return prop.polymorphTargets;
  return prop.targetMeta ? [prop.targetMeta] : [];
}

/** The properties, other than the primary key, by which relations refer to this entity. */
export const targetKeysOf = ({ root }: EntityMetadata) => (root as { targetKeys?: string[] }).targetKeys ?? [];

/**
 * The property by which a reference knows its row, if it has no primary key. Early versions of 7 do not list the target
 * keys, and there it is the only scalar that the reference has.
 */
export function targetKeyOf(reference: EntityInstance): string | undefined {
  if (helper(reference).hasPrimaryKey()) return undefined;
  const meta = metaOf(reference);
  const scalars = Object.keys(reference).filter((name) => propertyOf(meta, name)?.kind === ReferenceKind.SCALAR);
  return [...targetKeysOf(meta), ...scalars].find((name) => reference[name] != null);
}

/** The entities whose tables hold the rows of `meta`, its own table first. Table-per-type inheritance gives several. */
export function storageEntitiesOf(meta: EntityMetadata): EntityMetadata[] {
  if (meta.inheritanceType !== 'tpt') return [meta.root.tableName ? meta.root : meta];
  const tables = [meta];
  for (let parent = meta.tptParent; parent; parent = parent.tptParent) tables.push(parent);
  return [...tables, ...(meta.allTPTDescendants ?? [])];
}

export function tableNamesOf(meta: EntityMetadata): string[] {
  return storageEntitiesOf(meta).map(({ tableName }) => tableName.toLowerCase());
}

/**
 * The pivot entities of the many-to-manys between these entities. A user has no class by which to name most of them.
 */
export function pivotsAmong(orm: MikroORM, entities: readonly EntityMetadata[]): EntityMetadata[] {
  const roots = entities.map(({ root }) => root.class);
  return entities
    .flatMap(({ relations }) => relations)
    .filter(({ pivotEntity, targetMeta }) => pivotEntity && roots.includes(targetMeta?.root.class as never))
    .map(({ pivotEntity }) => orm.getMetadata().get(pivotEntity));
}

/** The properties of `target` whose values a foreign key holds. */
export const referencedProps = ({ targetKey }: EntityProperty, target: EntityMetadata): EntityProperty[] =>
  targetKey ? [target.properties[targetKey]] : target.getPrimaryProps();

/** The scalar properties behind a property's columns: the property itself, or the keys that a relation references. */
export function scalarPropsOf(prop: EntityProperty): EntityProperty[] {
  if (!isToOne(prop) || !prop.targetMeta) return [prop];
  return referencedProps(prop, prop.targetMeta).flatMap(scalarPropsOf);
}

/** Calls `visit` for each relation that a condition or an order reaches through a join. */
export function forEachJoin(meta: EntityMetadata, node: unknown, visit: (prop: EntityProperty) => void): void {
  if (Array.isArray(node)) for (const item of node) forEachJoin(meta, item, visit);
  if (!isPlainObject(node)) return;
  for (const [name, value] of Object.entries(node)) {
    const prop = propertyOf(meta, name);
    if (prop) forEachJoinThrough(prop, value, visit);
    else forEachJoin(meta, value, visit);
  }
}

/** Whether a condition or an order that gives `value` for this property has to join another table. */
export const needsJoin = (prop: EntityProperty, value: unknown) =>
  isToMany(prop) || isInverseOne(prop) || (isToOne(prop) && namesProperty(value));

function forEachJoinThrough(prop: EntityProperty, value: unknown, visit: (prop: EntityProperty) => void): void {
  if (needsJoin(prop, value)) visit(prop);
  else if (prop.kind !== ReferenceKind.EMBEDDED) return;
  for (const target of relationTargetsOf(prop)) forEachJoin(target, value, visit);
}

/**
 * Whether a relation's condition names a property of the target. `5` and `{ $in: [5] }` only compare the foreign key.
 */
export function namesProperty(value: unknown): boolean {
  if (Array.isArray(value)) return value.some(namesProperty);
  if (!isPlainObject(value)) return false;
  const entries = Object.entries(value);
  return Reflect.ownKeys(value).length > entries.length || entries.some(([k, v]) => k[0] !== '$' || namesProperty(v));
}

/** Makes the error for a name that is not a usable property. It suggests the closest of the `usable` names. */
export function unknownPropertyError(
  meta: EntityMetadata,
  name: unknown,
  where: string,
  usable = meta.props.filter((prop) => !prop.embedded && !isToMany(prop)).map((prop) => prop.name),
): FinderCacheError {
  const text = String(name);
  const byColumn = meta.props.find((prop) => usable.includes(prop.name) && String(prop.fieldNames) === text)?.name;
  // For a dotted path, each part is also tried, as the typo is in one of them.
  const meant = byColumn ?? [text, ...text.split('.').reverse()].map((part) => closestName(part, usable)).find(Boolean);
  const unusable = propertyOf(meta, text)?.polymorphic ? 'is polymorphic' : 'has no column of its own';
  const cause = propertyOf(meta, text) ? unusable : 'is not a property';
  const remedy = meant ? didYouMean(meant) : suggestNames(name, usable);
  const message = `${where} names ${showValue(name)}, which ${cause}. ${remedy}`;
  return new FinderCacheError('UNKNOWN_PROPERTY', message, { entity: meta.className, value: name });
}

/**
 * Finds the metadata of an entity that a user has named in `where`, or throws an error that says what is wrong. If a
 * name matches several entities equally well, the one that `wanted` accepts is taken.
 */
export function requireMetadata(
  orm: HasMetadata,
  entity: unknown,
  where: string,
  owner?: string,
  wanted?: (meta: EntityMetadata) => boolean,
): EntityMetadata {
  const fitting = typeof entity === 'string' ? entitiesNamed(orm, entity, wanted) : [findMetadata(orm, entity)];
  if (fitting.length > 1) {
    const cause = describeAmbiguity(fitting as EntityMetadata[], orm.config?.get('schema'));
    const message = `${where} names ${showValue(entity)}, which ${cause}. Pass its class or schema.`;
    throw new FinderCacheError('INVALID_OPTION', message, { entity: owner, value: entity });
  }
  const [meta] = fitting;
  if (meta?.root.tableName && !meta.embeddable) return meta;
  const known = allMetadata(orm).map(({ className }) => className);
  const meant = meta ? undefined : closestName(entity, known);
  const remedy = `Add it to the ORM's 'entities'.${meant ? ` ${didYouMean(meant)}` : ''}`;
  const message = `${where} names ${showValue(entityClassOf(entity) ?? entity)}, which this ORM has no table for. ${remedy}`;
  throw new FinderCacheError('NOT_REGISTERED', message, { entity: owner, value: entity });
}
