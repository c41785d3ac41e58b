// Shared rows are frozen, so MikroORM must never manage one. Wherever an entity enters MikroORM, these hooks replace a
// shared row with a stand-in: the caller's own entity for that row.
import {
  EntityAssigner,
  EntityFactory,
  EntityHelper,
  EntityLoader,
  EntityManager,
  EntitySerializer,
  EntityTransformer,
  ObjectHydrator,
  QueryHelper,
  UnitOfWork,
  Utils,
} from '@mikro-orm/core';
import type { RowData } from '../../base/sql-types.ts';
import { type EntityInstance, metaOf, unwrapReference } from '../../mikro-orm/entity.ts';
import { expectMethods } from '../../mikro-orm/internals.ts';
import {
  ambientManager,
  flushingManagerOf,
  managerOfUnitOfWork,
  notePersisted,
} from '../../tables/shared-rows/find-manager.ts';
import {
  type FindManager,
  replaceSharedInEmbeddables,
  replaceSharedInProperty,
  replaceSharedRows,
} from '../../tables/shared-rows/replace-shared-rows.ts';
import { wrapProcessProperty, wrapSerializeProperty, wrapToObject } from '../../tables/shared-rows/serialize-once.ts';
import { wrapDecorate } from '../../tables/shared-rows/shared-list.ts';
import {
  frozenParts,
  isSharedRow,
  notLoadableError,
  readOnlyError,
} from '../../tables/shared-rows/shared-row-marker.ts';
import {
  confirmStandIn,
  containsShared,
  isUnconfirmedStandIn,
  rereadStandIns,
  standInFor,
  unshareValue,
  withoutChangedInverses,
} from '../../tables/shared-rows/stand-in.ts';
import { guardRelations, mapEntities } from './shared-relations.ts';
import { once, wrapMethod } from './wrap.ts';

/** Gives the stand-in for a shared row. In any other entity, it replaces the shared rows that the entity refers to. */
function unshareEntity(entity: object, findManager: () => EntityManager): object {
  if (isSharedRow(entity)) return standInFor(entity, findManager());
  if (Utils.isEntity(entity)) replaceSharedRows(entity, findManager);
  return entity;
}

/** The methods that change or return the entity in their first or second argument. */
const ENTITY_METHODS = ['merge', 'refresh', 'populate', 'insert', 'insertMany', 'upsert', 'upsertMany'];

function guardEntityManager(): void {
  for (const name of ENTITY_METHODS) {
    wrapMethod('EntityManager', EntityManager.prototype, name, (original) => {
      return function (...args) {
        const own = (item: object) => unshareEntity(item, () => this.getContext(false));
        for (let i = 0; i < Math.min(args.length, 2); i++) args[i] = mapEntities(args[i], own);
        return original.apply(this, args);
      };
    });
  }
}

const UNIT_METHODS = ['persist', 'merge', 'remove', 'lock', 'computeChangeSet', 'scheduleOrphanRemoval'];

function guardUnitOfWork(): void {
  const { prototype } = UnitOfWork;
  for (const name of UNIT_METHODS) {
    wrapMethod('UnitOfWork', prototype, name, (original) => {
      return function (entity, visited, options) {
        // A call with a `visited` set is part of a cascade, which has replaced the shared rows already.
        if (!entity || visited instanceof Set) return original.call(this, entity, visited, options);
        if (name === 'persist') notePersisted(entity, this);
        const own = unshareEntity(entity, () => managerOfUnitOfWork(this));
        return original.call(this, own, visited, options);
      };
    });
  }
  wrapMethod('UnitOfWork', prototype, 'cascade', (original) => {
    return function (entity, type, visited, options) {
      const own = visited?.has(entity) ? entity : unshareEntity(entity, () => managerOfUnitOfWork(this));
      return original.call(this, own, type, visited, options);
    };
  });
  wrapMethod('UnitOfWork', prototype, 'computeChangeSets', (original) => {
    return function () {
      // No cascade reaches an orphan, yet it is saved if it has been given a new parent.
      for (const orphan of [...this.getOrphanRemoveStack()]) replaceSharedRows(orphan, () => managerOfUnitOfWork(this));
      return original.call(this);
    };
  });
}

/** Gives `data` with stand-ins for the shared rows in the properties `names`. It is copied only if it has any. */
function unshareData(data: RowData, names: readonly string[], findManager: FindManager): RowData {
  const held = names.filter((name) => containsShared(data[name]));
  const em = held.length > 0 && findManager();
  return em ? { ...data, ...Object.fromEntries(held.map((name) => [name, unshareValue(data[name], em)])) } : data;
}

/** Covers `em.create`, `em.merge` of plain data, and primary keys that are made of entities. */
function guardFactory(): void {
  wrapMethod('EntityFactory', EntityFactory.prototype, 'create', (original) => {
    return function (entity, given, options) {
      const fromDatabase = options?.convertCustomTypes && !options.newEntity;
      const data = fromDatabase ? undefined : unwrapReference(given);
      if (isSharedRow(data)) return standInFor(data as object, managerOfUnitOfWork(this.unitOfWork));
      if (!data || Utils.isEntity(data) || Array.isArray(data)) return original.call(this, entity, given, options);
      const own = unshareData(data, Object.keys(data), () => managerOfUnitOfWork(this.unitOfWork));
      return original.call(this, entity, own, options);
    };
  });
  wrapMethod('EntityFactory', EntityFactory.prototype, 'mergeData', (original) => {
    return function (meta, entity, data, options) {
      if (!options?.convertCustomTypes || !isUnconfirmedStandIn(entity))
        return original.call(this, meta, entity, data, options);
      const safe = withoutChangedInverses(entity, data);
      confirmStandIn(entity, meta, data, managerOfUnitOfWork(this.unitOfWork));
      return original.call(this, meta, entity, safe, options);
    };
  });
  // Hydration writes into the embeddables that an entity already has, so none of them may be a shared row's.
  wrapMethod('ObjectHydrator', ObjectHydrator.prototype, 'hydrate', (original) => {
    return function (...args) {
      const [entity] = args;
      if (metaOf(entity)) replaceSharedInEmbeddables(entity, () => flushingManagerOf(entity));
      return original.apply(this, args);
    };
  });
}

function guardAssigner(): void {
  wrapMethod('EntityAssigner', EntityAssigner, 'assign', (original) => {
    return function (entity, data, options) {
      if (!isSharedRow(entity)) return original.call(this, entity, data, options);
      const em = !metaOf(entity).embeddable && (options?.em ?? ambientManager(entity));
      if (!em) throw readOnlyError(entity, Object.keys(data)[0]);
      return original.call(this, standInFor(entity, em), data, options);
    };
  });
  wrapMethod('EntityAssigner', EntityAssigner, 'assignProperty', (original) => {
    return function (entity, name, props, data, options) {
      const findManager = () => options.em ?? (metaOf(entity) && flushingManagerOf(entity));
      const prop = Object.hasOwn(props, name) ? props[name] : undefined;
      // Inside an embeddable, a property's metadata has the flattened name, not the one on the object.
      if (prop) replaceSharedInProperty(entity, prop.name === name ? prop : { ...prop, name }, findManager);
      return original.call(this, entity, name, props, unshareData(data, [name], findManager), options);
    };
  });
}

/** Replaces the shared rows in the owners' relation `name`. Returns its stand-ins that no read has confirmed yet. */
function unshareTargets(owners: readonly EntityInstance[], name: string): object[] {
  const unconfirmed = new Set<object>();
  for (const owner of owners) {
    const prop = metaOf(owner)?.properties[name];
    if (!prop?.targetMeta) continue;
    replaceSharedInProperty(owner, prop, () => flushingManagerOf(owner));
    const target = unwrapReference(owner[name]);
    if (isUnconfirmedStandIn(target)) unconfirmed.add(target);
  }
  return [...unconfirmed];
}

/** Populating skips an entity that looks loaded, so a stand-in, whose values may be old, is read again first. */
function guardPopulate(): void {
  wrapMethod('EntityLoader', EntityLoader.prototype, 'populateField', (original) => {
    return function (entity, owners: EntityInstance[], hint, options) {
      const [name] = hint.field.split(':');
      const shared = owners.find(isSharedRow);
      if (shared) return Promise.reject(notLoadableError(shared, `'${name}'`));
      const unconfirmed = unshareTargets(owners, name);
      const populate = () => original.call(this, entity, owners, hint, options);
      return unconfirmed.length === 0 ? populate() : rereadStandIns(unconfirmed).then(populate);
    };
  });
}

/** Before 7.2, MikroORM rewrites the JSON in a condition or a row in place, so a frozen value is copied first. */
function guardParameters(): void {
  wrapMethod('QueryHelper', QueryHelper, 'processObjectParams', (original) => {
    return function (params) {
      return original.call(this, frozenParts.has(params) ? { ...params } : params);
    };
  });
}

/** Installs the hooks for shared rows, once in a process. Other entities pass through them unchanged. */
export const guardSharedRows = once(() => {
  guardEntityManager();
  guardUnitOfWork();
  guardFactory();
  guardAssigner();
  guardPopulate();
  guardParameters();
  guardRelations();
  wrapMethod('EntityTransformer', EntityTransformer, 'toObject', wrapToObject);
  wrapMethod('EntityTransformer', EntityTransformer, 'processProperty', wrapProcessProperty);
  wrapMethod('EntitySerializer', EntitySerializer, 'processProperty', wrapSerializeProperty);
  expectMethods('EntityTransformer', EntityTransformer, 'propertyName');
  wrapMethod('EntityHelper', EntityHelper, 'decorate', wrapDecorate);
});
