import { codedTypeError, FinderCacheError } from '../../base/errors.ts';
import { metaOf } from '../../mikro-orm/entity.ts';
import type { PopulateHint } from '../../mikro-orm/populate-hints.ts';

/**
 * The name of a non-enumerable own property of every shared row, read-only reference and shared embeddable. No copy may
 * take it along, so it is not a symbol: MikroORM's `Utils.copy` copies even non-enumerable symbols.
 */
export const SHARED_ROW_MARKER = '__sharedRow';

/** What MikroORM would keep in an entity's helper. A shared row holds it under `SHARED_ROW_MARKER`. */
export interface SharedRowState {
  /** False for a reference. */
  readonly loaded: boolean;
  readonly schema: string | undefined;
  readonly populated?: boolean | undefined;
  readonly serialization: { readonly populate?: readonly PopulateHint[] };
}

/** The arrays and plain objects that were frozen as parts of shared rows. */
export const frozenParts = new WeakSet<object>();

export function isSharedRow(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || !(SHARED_ROW_MARKER in value)) return false;
  // Parsed JSON can have a key of that name, but only an enumerable one.
  return !Object.prototype.propertyIsEnumerable.call(value, SHARED_ROW_MARKER);
}

export const sharedRowStateOf = (row: object) => (row as { [SHARED_ROW_MARKER]: SharedRowState })[SHARED_ROW_MARKER];

export function readOnlyError(row: object, property: string): TypeError {
  const entity = metaOf(row).className;
  const message = `Cannot change '${property}' of a shared row. Load your own entity with em.findOne(${entity}, ...).`;
  return codedTypeError('READ_ONLY', message, { entity, value: property });
}

export function notLoadableError(row: object, what: string): FinderCacheError {
  const entity = metaOf(row).className;
  const message =
    `Cannot load ${what} of a shared row here. Load your own entity with em.findOne(${entity}, ..., { populate }), ` +
    `or name a to-one relation in the table's 'populate' option.`;
  return new FinderCacheError('NOT_LOADABLE', message, { entity, value: what });
}
