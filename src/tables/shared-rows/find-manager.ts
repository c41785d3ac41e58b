// Whose EntityManager a shared row is being given to.
import { type Configuration, type EntityManager, helper, TransactionContext, type UnitOfWork } from '@mikro-orm/core';
import { type EntityInstance, metaOf } from '../../mikro-orm/entity.ts';

const managers = new WeakMap<UnitOfWork, EntityManager>();

/** MikroORM tells a new entity its EntityManager only at the flush. */
const PERSISTED_IN = Symbol('finderCache.persistedIn');

const notesOn = (entity: object) => helper(entity) as { [PERSISTED_IN]?: UnitOfWork } | undefined;

/** Kept on the entity's helper, as a WeakMap would slow every `persist`. */
export function notePersisted(entity: object, unitOfWork: UnitOfWork): void {
  const notes = notesOn(entity);
  if (notes) notes[PERSISTED_IN] = unitOfWork;
}

/** A unit of work keeps its EntityManager private, but writes it on whatever it merges, key or no key. */
export function managerOfUnitOfWork(unitOfWork: UnitOfWork): EntityManager {
  if (!managers.has(unitOfWork)) {
    const probe = { hasPrimaryKey: () => false, __em: undefined as never };
    unitOfWork.merge({ __helper: probe });
    managers.set(unitOfWork, probe.__em);
  }
  return managers.get(unitOfWork) as EntityManager;
}

/** That of the transaction or request in which this code runs, if its ORM knows the entity. */
export function ambientManager(entity: object): EntityManager | undefined {
  const config = (entity as EntityInstance).__config as Configuration;
  const name = config.get('contextName');
  const em = TransactionContext.getEntityManager(name) ?? config.get('context')(name);
  return em?.getMetadata().find(metaOf(entity).class) && em;
}

/** The EntityManager that will flush `entity`, as far as that is known. */
export function flushingManagerOf(entity: object): EntityManager | undefined {
  const unitOfWork = notesOn(entity)?.[PERSISTED_IN];
  const own = helper(entity).__em ?? (unitOfWork && managerOfUnitOfWork(unitOfWork));
  if (!own) return ambientManager(entity);
  // A transaction works on the entities of the EntityManager that began it, which go on naming that one.
  const inner = TransactionContext.getEntityManager(own.name);
  return inner && isInUnitOfWork(inner.getUnitOfWork(false), entity) ? inner : own;
}

function isInUnitOfWork(unitOfWork: UnitOfWork, entity: object): boolean {
  if (unitOfWork.getPersistStack().has(entity)) return true;
  const wrapped = helper(entity);
  const key = wrapped.getPrimaryKeys() as never;
  return unitOfWork.getById(metaOf(entity).className as never, key, wrapped.getSchema()) === entity;
}
