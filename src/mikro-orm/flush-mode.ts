import { type EntityManager, type EntityMetadata, FlushMode } from '@mikro-orm/core';

/**
 * MikroORM 7 keeps an EntityManager's own flush mode in a private field, so it is noted when it is set.
 * Until one has ALWAYS, there is no set for a warm read to look in.
 */
let alwaysFlushing: WeakSet<EntityManager> | undefined;

export function noteFlushMode(em: EntityManager, mode: unknown): void {
  if (mode === FlushMode.ALWAYS) alwaysFlushing = (alwaysFlushing ?? new WeakSet()).add(em);
  else alwaysFlushing?.delete(em);
}

/**
 * For warm reads, which cannot wait for MikroORM's `tryFlush`: false only if a query for these entities would not flush.
 * It misses a mode that was set before the hooks existed, but no warm read is made in such an ORM.
 */
export function mayFlush(given: EntityManager, entities: readonly EntityMetadata[]): boolean {
  const em = given.getContext();
  if (alwaysFlushing?.has(em) || em.config.get('flushMode') === FlushMode.ALWAYS) return true;
  const unitOfWork = em.getUnitOfWork(false);
  for (const meta of entities) if (unitOfWork.shouldAutoFlush(meta)) return true;
  return false;
}
