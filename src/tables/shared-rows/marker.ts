import { FinderCacheError, typeError } from '../../base/errors.ts';
import { metaOf } from '../../mikro-orm/entity.ts';
import type { Hint } from '../../mikro-orm/populate.ts';

/**
 * A hidden own property of every shared row, read-only reference and shared embeddable. No copy may take it along, so
 * it is no symbol: MikroORM's `Utils.copy` takes those even when they are hidden.
 */
export const SHARED = '__sharedRow';

/** What MikroORM would keep about an entity in its helper. A shared row holds it under `SHARED`. */
export interface Traits {
  /** False for a reference. */
  readonly loaded: boolean;
  readonly schema: string | undefined;
  readonly populated?: boolean | undefined;
  readonly serialization: { readonly populate?: readonly Hint[] };
}

/** The arrays and plain objects that were frozen as parts of shared rows. */
export const frozenParts = new WeakSet<object>();

export function isShared(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || !(SHARED in value)) return false;
  // JSON can have a key of that name, but not a hidden one.
  return !Object.prototype.propertyIsEnumerable.call(value, SHARED);
}

export const traitsOf = (row: object) => (row as { [SHARED]: Traits })[SHARED];

export function readOnly(row: object, property: string): TypeError {
  const entity = metaOf(row).className;
  const message = `Cannot change '${property}' of a shared row. Load your own entity with em.findOne(${entity}, ...).`;
  return typeError('READ_ONLY', message, { entity, value: property });
}

export function notLoadable(row: object, what: string): FinderCacheError {
  const entity = metaOf(row).className;
  const message =
    `Cannot load ${what} of a shared row here. Load your own entity with em.findOne(${entity}, ..., { populate }), ` +
    `or name a to-one relation in the table's 'populate' option.`;
  return new FinderCacheError('NOT_LOADABLE', message, { entity, value: what });
}
