// One rule, at each door by which an entity enters MikroORM: for a shared row, the caller's own entity stands in.
import {
  EntityAssigner,
  EntityFactory,
  EntityLoader,
  EntityManager,
  ObjectHydrator,
  QueryHelper,
  UnitOfWork,
  Utils,
} from '@mikro-orm/core';
import type { Data } from '../../base/sql.ts';
import { type Entity, metaOf, unwrap } from '../../mikro-orm/entity.ts';
import { adopt, adoptEmbeddables, adoptProperty, type FindManager } from '../../tables/shared-rows/adopt.ts';
import { ambientManager, managerFor, managerOf, notePersisted } from '../../tables/shared-rows/managers.ts';
import { frozenParts, isShared, notLoadable, readOnly } from '../../tables/shared-rows/marker.ts';
import {
  confirm,
  isUnconfirmed,
  needsOwn,
  ownValue,
  reread,
  standIn,
  withoutChangedInverses,
} from '../../tables/shared-rows/stand-in.ts';
import { guardRelations, mapItems } from './shared-relations.ts';
import { once, wrapMethod } from './wrap.ts';

/** A shared row becomes the caller's own entity; an entity of the caller's gives up the shared rows that it holds. */
function admit(entity: object, findManager: () => EntityManager): object {
  if (isShared(entity)) return standIn(entity, findManager());
  if (Utils.isEntity(entity)) adopt(entity, findManager);
  return entity;
}

/** The methods that change or return the entity that they are given, first or after its class. */
const ENTITY_METHODS = ['merge', 'refresh', 'populate', 'insert', 'insertMany', 'upsert', 'upsertMany'];

function guardEntityManager(): void {
  for (const name of ENTITY_METHODS) {
    wrapMethod('EntityManager', EntityManager.prototype, name, (original) => {
      return function (...args) {
        const own = (item: object) => admit(item, () => this.getContext(false));
        for (let i = 0; i < Math.min(args.length, 2); i++) args[i] = mapItems(args[i], own);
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
        // A cascade has admitted it already.
        if (!entity || visited instanceof Set) return original.call(this, entity, visited, options);
        if (name === 'persist') notePersisted(entity, this);
        const own = admit(entity, () => managerOf(this));
        return original.call(this, own, visited, options);
      };
    });
  }
  wrapMethod('UnitOfWork', prototype, 'cascade', (original) => {
    return function (entity, type, visited, options) {
      const own = visited?.has(entity) ? entity : admit(entity, () => managerOf(this));
      return original.call(this, own, type, visited, options);
    };
  });
  wrapMethod('UnitOfWork', prototype, 'computeChangeSets', (original) => {
    return function () {
      // No cascade reaches an orphan, and a new parent saves it.
      for (const orphan of [...this.getOrphanRemoveStack()]) adopt(orphan, () => managerOf(this));
      return original.call(this);
    };
  });
}

function ownData(data: Data, names: readonly string[], findManager: FindManager): Data {
  const held = names.filter((name) => needsOwn(data[name]));
  const em = held.length > 0 && findManager();
  return em ? { ...data, ...Object.fromEntries(held.map((name) => [name, ownValue(data[name], em)])) } : data;
}

/** `em.create`, `em.merge` of plain data, and keys that are made of entities. */
function guardFactory(): void {
  wrapMethod('EntityFactory', EntityFactory.prototype, 'create', (original) => {
    return function (entity, given, options) {
      const fromDatabase = options?.convertCustomTypes && !options.newEntity;
      const data = fromDatabase ? undefined : unwrap(given);
      if (isShared(data)) return standIn(data as object, managerOf(this.unitOfWork));
      if (!data || Utils.isEntity(data) || Array.isArray(data)) return original.call(this, entity, given, options);
      const own = ownData(data, Object.keys(data), () => managerOf(this.unitOfWork));
      return original.call(this, entity, own, options);
    };
  });
  wrapMethod('EntityFactory', EntityFactory.prototype, 'mergeData', (original) => {
    return function (meta, entity, data, options) {
      if (!options?.convertCustomTypes || !isUnconfirmed(entity))
        return original.call(this, meta, entity, data, options);
      const safe = withoutChangedInverses(entity, data);
      confirm(entity, meta, data, managerOf(this.unitOfWork));
      return original.call(this, meta, entity, safe, options);
    };
  });
  // A read writes into the embeddables that an entity already has.
  wrapMethod('ObjectHydrator', ObjectHydrator.prototype, 'hydrate', (original) => {
    return function (...args) {
      const [entity] = args;
      if (metaOf(entity)) adoptEmbeddables(entity, () => managerFor(entity));
      return original.apply(this, args);
    };
  });
}

function guardAssigner(): void {
  wrapMethod('EntityAssigner', EntityAssigner, 'assign', (original) => {
    return function (entity, data, options) {
      if (!isShared(entity)) return original.call(this, entity, data, options);
      const em = !metaOf(entity).embeddable && (options?.em ?? ambientManager(entity));
      if (!em) throw readOnly(entity, Object.keys(data)[0]);
      return original.call(this, standIn(entity, em), data, options);
    };
  });
  wrapMethod('EntityAssigner', EntityAssigner, 'assignProperty', (original) => {
    return function (entity, name, props, data, options) {
      const findManager = () => options.em ?? (metaOf(entity) && managerFor(entity));
      const prop = Object.hasOwn(props, name) ? props[name] : undefined;
      // Inside an embeddable, a property's metadata has its flattened name.
      if (prop) adoptProperty(entity, prop.name === name ? prop : { ...prop, name }, findManager);
      return original.call(this, entity, name, props, ownData(data, [name], findManager), options);
    };
  });
}

/** Has each owner give up a shared row in one relation. Returns the targets that are stand-ins which no read has confirmed. */
function adoptTargets(owners: readonly Entity[], name: string): object[] {
  const doubtful = new Set<object>();
  for (const owner of owners) {
    const prop = metaOf(owner)?.properties[name];
    if (!prop?.targetMeta) continue;
    adoptProperty(owner, prop, () => managerFor(owner));
    const target = unwrap(owner[name]);
    if (isUnconfirmed(target)) doubtful.add(target);
  }
  return [...doubtful];
}

/** Populating takes a loaded entity as it is, so a stand-in is read again first. */
function guardPopulate(): void {
  wrapMethod('EntityLoader', EntityLoader.prototype, 'populateField', (original) => {
    return function (entity, owners: Entity[], hint, options) {
      const [name] = hint.field.split(':');
      const shared = owners.find(isShared);
      if (shared) return Promise.reject(notLoadable(shared, `'${name}'`));
      const doubtful = adoptTargets(owners, name);
      const populate = () => original.call(this, entity, owners, hint, options);
      return doubtful.length === 0 ? populate() : reread(doubtful).then(populate);
    };
  });
}

/** Before version 7.2, MikroORM rewrites a condition's or a row's JSON in place. */
function guardParameters(): void {
  wrapMethod('QueryHelper', QueryHelper, 'processObjectParams', (original) => {
    return function (params) {
      return original.call(this, frozenParts.has(params) ? { ...params } : params);
    };
  });
}

/** Teaches MikroORM about shared rows. Other entities pass through unchanged. */
export const guardSharedRows = once(() => {
  guardEntityManager();
  guardUnitOfWork();
  guardFactory();
  guardAssigner();
  guardPopulate();
  guardParameters();
  guardRelations();
});
