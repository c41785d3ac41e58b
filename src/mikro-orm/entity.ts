// Entities, and the classes, schemas and names that stand for them.
import type { EntityMetadata } from '@mikro-orm/core';
import { Reference, ScalarReference } from '@mikro-orm/core';
import { showValue } from '../base/errors.ts';

export type EntityInstance = Record<PropertyKey, unknown>;

export const unwrapReference = (value: unknown) => Reference.unwrapReference(value as object) as EntityInstance;

export function setProperty(entity: EntityInstance, name: string, value: unknown): void {
  const held = entity[name];
  if (held instanceof ScalarReference) held.set(value);
  else entity[name] = value;
}

export function metaOf(entity: object): EntityMetadata {
  return (entity as { __meta: EntityMetadata }).__meta;
}

/** Whether it could be an entity class or schema. */
export const isEntityHandle = (v: unknown) =>
  typeof v === 'function' || typeof (v as { meta?: unknown } | null)?.meta === 'object';

/** The class behind an entity class or schema. */
export function entityClassOf(entity: unknown): unknown {
  return typeof entity === 'function' ? entity : (entity as { meta?: { class?: unknown } } | null)?.meta?.class;
}

/** The name of an entity class or schema, or the name itself. */
export function entityNameOf(entity: unknown): string | undefined {
  const { name = entity, meta } = (entity ?? {}) as { name?: unknown; meta?: { className?: string } };
  return meta?.className ?? (typeof name === 'string' ? name : undefined);
}

export const entityLabel = (entity: unknown): string => entityNameOf(entity) ?? showValue(entity);
