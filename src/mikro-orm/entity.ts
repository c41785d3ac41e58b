// Entities, and the classes, schemas and names that stand for them.
import type { EntityMetadata } from '@mikro-orm/core';
import { Reference } from '@mikro-orm/core';
import { show } from '../base/errors.ts';

export type Entity = Record<PropertyKey, unknown>;

export const unwrap = (value: unknown) => Reference.unwrapReference(value as object) as Entity;

export function metaOf(entity: object): EntityMetadata {
  return (entity as { __meta: EntityMetadata }).__meta;
}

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
