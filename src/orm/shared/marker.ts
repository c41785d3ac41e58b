import { type EntityManager, type EntityMetadata, helper, rel } from '@mikro-orm/core';
import { FinderCacheError, typeError } from '../../errors.ts';

/** On the prototype of every shared row, read-only reference and shared embeddable. */
export const SHARED = Symbol('finderCache.shared');

export type Entity = Record<PropertyKey, unknown>;

export function isShared(value: unknown): boolean {
  return typeof value === 'object' && value !== null && SHARED in value;
}

export function metaOf(entity: object): EntityMetadata {
  return (entity as { __meta: EntityMetadata }).__meta;
}

/** The caller's own reference to the row that `shared` stands for. Without `em`, the next flush adopts it. */
export function ownReference(shared: object, em: EntityManager | undefined): object {
  const wrapped = helper(shared);
  const key = wrapped.getPrimaryKey() as never;
  const cls = metaOf(shared).class;
  return em ? em.getReference(cls, key, { schema: wrapped.getSchema() }) : rel(cls, key);
}

export function readOnly(row: object, property: string): TypeError {
  const entity = metaOf(row).className;
  const message = `Cannot change '${property}' of a shared row. Load your own entity with em.findOne(${entity}, ...).`;
  return typeError('READ_ONLY', message, { entity, value: property });
}

export function notLoadable(row: object, what: string): FinderCacheError {
  const entity = metaOf(row).className;
  const message =
    `Cannot load ${what} of a shared row. Load your own entity with em.findOne(${entity}, ..., { populate }), ` +
    `or name a to-one relation in the table's 'populate' option.`;
  return new FinderCacheError('NOT_LOADABLE', message, { entity, value: what });
}
