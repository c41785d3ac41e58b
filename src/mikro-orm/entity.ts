// Entities, and the classes, schemas and names that stand for them.
import type { EntityMetadata } from '@mikro-orm/core';
import { Reference, ScalarReference } from '@mikro-orm/core';
import { show } from '../base/errors.ts';

export type Entity = Record<PropertyKey, unknown>;

export const unwrap = (value: unknown) => Reference.unwrapReference(value as object) as Entity;

export function setProperty(entity: Entity, name: string, value: unknown): void {
  const held = entity[name];
  if (held instanceof ScalarReference) held.set(value);
  else entity[name] = value;
}

export function metaOf(entity: object): EntityMetadata {
  return (entity as { __meta: EntityMetadata }).__meta;
}

/** Whether it could be an entity class or schema. */
export const isHandle = (v: unknown) =>
  typeof v === 'function' || typeof (v as { meta?: unknown } | null)?.meta === 'object';

/** The class behind an entity class or schema. */
export function classOf(entity: unknown): unknown {
  return typeof entity === 'function' ? entity : (entity as { meta?: { class?: unknown } } | null)?.meta?.class;
}

/** The name of an entity class or schema, or the name itself. */
export function nameOf(entity: unknown): string | undefined {
  const { name = entity, meta } = (entity ?? {}) as { name?: unknown; meta?: { className?: string } };
  return meta?.className ?? (typeof name === 'string' ? name : undefined);
}

export const entityName = (entity: unknown): string => nameOf(entity) ?? show(entity);
