import {
  type EntityMetadata,
  type EntityProperty,
  helper,
  Reference,
  ReferenceKind,
  ScalarReference,
  Utils,
} from '@mikro-orm/core';
import { isPlain } from '../../keys/structural.ts';
import type { Data } from '../../table/contents.ts';
import { copyData, copyValue } from '../copy.ts';
import type { PopulateTree } from '../plan.ts';
import { type Entity, isShared, metaOf, readOnly } from './marker.ts';
import { accessorsOf, SCHEMA, sharedPrototype } from './prototype.ts';
import { SharedReference } from './stand-ins.ts';

const NO_RELATIONS: PopulateTree = new Map();
const ORM_STATE = new Set<PropertyKey>(['__helper', '__gettersDefined']);

/** A value that freezing cannot protect, such as a Date. Each read of it gets a new one. */
class PerRead {
  readonly make: () => unknown;

  constructor(make: () => unknown) {
    this.make = make;
  }
}

/** Rows share one getter per property name, and so one hidden class. */
const getters = new Map<PropertyKey, { slot: symbol; get(): unknown; set(): void }>();

function definePerRead(row: object, name: PropertyKey, value: PerRead, enumerable: boolean, inert: boolean): void {
  if (!getters.has(name)) {
    const slot = Symbol(String(name));
    getters.set(name, {
      slot,
      get(this: Entity) {
        return (this[slot] as () => unknown)();
      },
      set(this: object) {
        throw readOnly(this, String(name));
      },
    });
  }
  const { slot, get, set } = getters.get(name) as { slot: symbol; get(): unknown; set(): void };
  Object.defineProperty(row, slot, { value: value.make });
  Object.defineProperty(row, name, { get, set: inert ? ignore : set, enumerable });
}

function ignore(): void {}

function freezable(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || isShared(value)) return true;
  return (Array.isArray(value) || isPlain(value)) && Object.values(value).every(freezable);
}

function deepFreeze<T>(value: T): T {
  if (typeof value !== 'object' || value === null || isShared(value)) return value;
  for (const item of Object.values(value)) deepFreeze(item);
  return Object.freeze(value);
}

/** Makes a value safe to share: returns a function that gives it frozen, or else a copy per call. */
export function shareValue(copy: unknown): () => unknown {
  if (!freezable(copy)) return () => copyValue(copy);
  deepFreeze(copy);
  return () => copy;
}

const prototypes = new WeakMap<EntityMetadata, WeakMap<object, object>>();

/** Turns hydrated entities into shared rows. One sealer gives one shared row per entity and populate path. */
export class Sealer {
  readonly #sealed = new Map<PopulateTree | undefined, Map<object, object>>();

  /** Without `tree`, the result is a read-only reference. `data` is the row that `entity` was hydrated from. */
  seal(entity: object, tree: PopulateTree | undefined, data?: Data): object {
    if (isShared(entity)) return entity;
    const sealed = this.#sealed.get(tree) ?? new Map<object, object>();
    this.#sealed.set(tree, sealed);
    const known = sealed.get(entity);
    if (known) return known;

    const meta = metaOf(entity);
    const source = entity as Entity;
    const row = this.#blank(source, meta, tree);
    sealed.set(entity, row);
    const schema = helper(entity).__schema;
    if (row[SCHEMA] !== schema) Object.defineProperty(row, SCHEMA, { value: schema });
    for (const name of tree ? Reflect.ownKeys(entity) : referenceKeys(source, meta)) {
      if (ORM_STATE.has(name) || Object.hasOwn(row, name) || Utils.isCollection(source[name])) continue;
      const prop: EntityProperty | undefined = meta.properties[name as string];
      const value = this.#protect(source[name], prop, tree?.get(name as string), data?.[name as string], entity);
      const enumerable = !tree || Object.prototype.propertyIsEnumerable.call(entity, name);
      const inert = prop?.kind === ReferenceKind.ONE_TO_ONE && !prop.owner;
      if (value instanceof PerRead) definePerRead(row, name, value, enumerable, inert);
      else if (inert) definePerRead(row, name, new PerRead(() => value), enumerable, inert);
      else Object.defineProperty(row, name, { value, enumerable });
    }
    return Object.freeze(row);
  }

  #blank(source: Entity, meta: EntityMetadata, tree: PopulateTree | undefined): Entity {
    const byTree = prototypes.get(meta) ?? new WeakMap<object, object>();
    prototypes.set(meta, byTree);
    const prototype = byTree.get(tree ?? meta) ?? sharedPrototype(source, meta, tree);
    byTree.set(tree ?? meta, prototype);
    if (!meta.forceConstructor) return Object.create(prototype);

    // Only the constructor can make `#private` fields, and only setters can fill them.
    const params = ((meta.constructorParams ?? []) as string[]).map((name) => source[name]);
    const row = Reflect.construct(meta.class, params) as Entity;
    for (const [name] of accessorsOf(meta)) {
      if (source[name] === undefined || Utils.isCollection(source[name])) continue;
      row[name] = copyValue(source[name], (item) => this.#inner(item, tree?.get(name)));
    }
    for (const name of Reflect.ownKeys(row)) if (typeof row[name] !== 'function') delete row[name];
    return Object.setPrototypeOf(row, prototype);
  }

  #protect(
    value: unknown,
    prop: EntityProperty | undefined,
    tree: PopulateTree | undefined,
    stored: unknown,
    owner: object,
  ): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (Reference.isReference(value)) {
      const target = this.#inner(value.unwrap(), tree) as object;
      return new PerRead(() => new SharedReference(target));
    }
    if (value instanceof ScalarReference) {
      const loaded = value.isInitialized();
      const inner = this.#protect(value.unwrap(), prop, tree, stored, owner);
      return new PerRead(() => new ScalarReference(inner instanceof PerRead ? inner.make() : inner, loaded));
    }
    let foreign = false;
    const copy = copyValue(value, (item) => {
      foreign ||= !metaOf(item);
      return this.#inner(item, tree);
    });
    if (freezable(copy)) return deepFreeze(copy);
    const type = prop?.customType;
    const subclass = value instanceof Date && value.constructor !== Date;
    if (!type || !(foreign || subclass)) return new PerRead(() => copyValue(copy));
    // Only the type knows how to make another instance of its class.
    const platform = helper(owner).__platform;
    const held = { value: stored ?? type.convertToDatabaseValue(value, platform) };
    return new PerRead(() => type.convertToJSValue(copyData(held).value, platform));
  }

  /** An entity or embeddable inside a row. Any other object is left as it is. */
  #inner(value: object, tree: PopulateTree | undefined): unknown {
    const item = Reference.unwrapReference(value) as object;
    const meta = metaOf(item);
    if (!meta) return value;
    if (meta.embeddable) return this.seal(item, tree ?? NO_RELATIONS);
    return this.seal(item, helper(item).__initialized ? tree : undefined);
  }
}

function referenceKeys(entity: Entity, meta: EntityMetadata): string[] {
  const targetKeys = (meta.root as { targetKeys?: string[] }).targetKeys ?? [];
  // A reference by another unique key has no primary key until it is loaded.
  const keys = meta.primaryKeys.filter((name) => entity[name] !== undefined);
  return [...keys, ...targetKeys.filter((name) => entity[name] !== undefined)];
}
