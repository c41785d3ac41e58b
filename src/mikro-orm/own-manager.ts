import type { EntityManager } from '@mikro-orm/core';
import { FlushMode } from '@mikro-orm/core';

type Caching = Record<'cacheKey' | 'tryCache' | 'storeCache', unknown>;

/** Replaces the methods of MikroORM's result cache, which could hold old rows. It also marks the cache's own forks. */
const noResultCache = async () => undefined;

/** Whether the cache made `em` for its own reads. Those always go to SQL, or a load could wait for itself. */
export function isOwnManager(em: EntityManager): boolean {
  return (em as unknown as Caching | undefined)?.tryCache === noResultCache;
}

/** Forks an EntityManager whose reads go to the database, past this cache and MikroORM's result cache. */
export function forkOwnManager(parent: EntityManager): EntityManager {
  const em = parent.fork({ disableContextResolution: true, flushMode: FlushMode.COMMIT });
  const caching = em as unknown as Caching;
  caching.cacheKey = noResultCache;
  caching.tryCache = noResultCache;
  caching.storeCache = noResultCache;
  return em;
}
