// Finds the EntityManager that should own the stand-in for a shared row.
import { type Configuration, type EntityManager, helper, TransactionContext, type UnitOfWork } from '@mikro-orm/core';
import { type EntityInstance, metaOf } from '../../mikro-orm/entity.ts';

const managers = new WeakMap<UnitOfWork, EntityManager>();

/** The unit of work in which a new entity was persisted. MikroORM sets the entity's EntityManager only at the flush. */
const PERSISTED_IN = Symbol('finderCache.persistedIn');

const notesOn = (entity: object) => helper(entity) as { [PERSISTED_IN]?: UnitOfWork } | undefined;

/** Notes the unit of work on the entity's helper, as a WeakMap would slow down every `persist`. */
export function notePersisted(entity: object, unitOfWork: UnitOfWork): void {
  const notes = notesOn(entity);
  if (notes) notes[PERSISTED_IN] = unitOfWork;
}

/** A unit of work keeps its EntityManager private, but writes it on anything that it merges. So a dummy is merged. */
export function managerOfUnitOfWork(unitOfWork: UnitOfWork): EntityManager {
  if (!managers.has(unitOfWork)) {
    const probe = { hasPrimaryKey: () => false, __em: undefined as never };
    unitOfWork.merge({ __helper: probe });
    managers.set(unitOfWork, probe.__em);
  }
  return managers.get(unitOfWork) as EntityManager;
}

/** The EntityManager of the current transaction or request context, if its ORM knows the entity. */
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
  // A transaction's fork works on its parent's entities, although their `__em` still points to the parent.
  const inner = TransactionContext.getEntityManager(own.name);
  return inner && isInUnitOfWork(inner.getUnitOfWork(false), entity) ? inner : own;
}

function isInUnitOfWork(unitOfWork: UnitOfWork, entity: object): boolean {
  if (unitOfWork.getPersistStack().has(entity)) return true;
  const wrapped = helper(entity);
  const key = wrapped.getPrimaryKeys() as never;
  return unitOfWork.getById(metaOf(entity).className as never, key, wrapped.getSchema()) === entity;
}
