import type { EntityManager } from '@mikro-orm/core';
import { FlushMode } from '@mikro-orm/core';

const ownManagers = new WeakSet<EntityManager>();
/** MikroORM's result cache could hold older rows. */
const NO_RESULT_CACHE = { tryCache: async () => undefined, storeCache: async () => {} };

/** Whether the cache made `em`. Its reads always go to SQL, or a load could wait for itself. */
export function isOwnManager(em: EntityManager): boolean {
  return ownManagers.has(em);
}

/** A fork of `parent` that reads from the database, whatever any cache holds. */
export function ownFork(parent: EntityManager): EntityManager {
  const em = parent.fork({ disableContextResolution: true, flushMode: FlushMode.COMMIT });
  ownManagers.add(em);
  return Object.assign(em, NO_RESULT_CACHE);
}
