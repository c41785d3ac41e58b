import type { EntityManager } from '@mikro-orm/core';
import { FinderCacheError, showValue } from '../base/errors.ts';

/** Throws unless the argument that a user passed to `call` is an EntityManager. */
export function checkEntityManager(em: EntityManager, call: string): EntityManager {
  if (typeof em?.getContext === 'function') return em;
  throw new FinderCacheError('INVALID_ARGUMENT', `${call} got ${showValue(em)}. Pass an EntityManager.`, { value: em });
}
