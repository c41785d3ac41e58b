import type { EntityManager } from '@mikro-orm/core';
import { FlushMode } from '@mikro-orm/core';

type Caching = Record<'tryCache' | 'storeCache', unknown>;

/** In place of MikroORM's result cache, which could hold older rows. It also marks the EntityManager as the cache's. */
const noResultCache = async () => undefined;

/** Whether the cache made `em`. Its reads always go to SQL, or a load could wait for itself. */
export function isOwnManager(em: EntityManager): boolean {
  return (em as unknown as Caching | undefined)?.tryCache === noResultCache;
}

/** A fork of `parent` that reads from the database, whatever any cache holds. */
export function forkOwnManager(parent: EntityManager): EntityManager {
  const em = parent.fork({ disableContextResolution: true, flushMode: FlushMode.COMMIT });
  const caching = em as unknown as Caching;
  caching.tryCache = noResultCache;
  caching.storeCache = noResultCache;
  return em;
}
