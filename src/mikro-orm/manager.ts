import type { EntityManager } from '@mikro-orm/core';
import { FinderCacheError, show } from '../base/errors.ts';

export function checkManager(em: EntityManager, call: string): EntityManager {
  if (typeof em?.getContext === 'function') return em;
  throw new FinderCacheError('INVALID_ARGUMENT', `${call} got ${show(em)}. Pass an EntityManager.`, { value: em });
}
