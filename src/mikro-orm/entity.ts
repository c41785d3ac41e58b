// Helpers for entity instances, and for the classes, schemas and names by which users refer to an entity.
import type { EntityMetadata } from '@mikro-orm/core';
import { Reference, ScalarReference } from '@mikro-orm/core';
import { showValue } from '../base/errors.ts';

export type EntityInstance = Record<PropertyKey, unknown>;

export const unwrapReference = (value: unknown) => Reference.unwrapReference(value as object) as EntityInstance;

/** Sets a property of an entity, or the value inside it if the property holds a `ScalarReference`. */
export function setProperty(entity: EntityInstance, name: string, value: unknown): void {
  const held = entity[name];
  if (held instanceof ScalarReference) held.set(value);
  else entity[name] = value;
}

export function metaOf(entity: object): EntityMetadata {
  return (entity as { __meta: EntityMetadata }).__meta;
}

/** Whether a value could be an entity class or schema. */
export const isEntityHandle = (v: unknown) =>
  typeof v === 'function' || typeof (v as { meta?: unknown } | null)?.meta === 'object';

/** Returns an entity class as it is, or the class of a schema. */
export function entityClassOf(entity: unknown): unknown {
  return typeof entity === 'function' ? entity : (entity as { meta?: { class?: unknown } } | null)?.meta?.class;
}

/** Returns the name of an entity class or schema. A string is returned as it is. */
export function entityNameOf(entity: unknown): string | undefined {
  const { name = entity, meta } = (entity ?? {}) as { name?: unknown; meta?: { className?: string } };
  return meta?.className ?? (typeof name === 'string' ? name : undefined);
}

/** Names an entity in an error message, whatever the user passed for it. */
export const entityLabel = (entity: unknown): string => entityNameOf(entity) ?? showValue(entity);
