import {
  type EntityMetadata,
  type EntityProperty,
  helper,
  type Platform,
  Reference,
  ReferenceKind,
  ScalarReference,
  type Type,
  Utils,
} from '@mikro-orm/core';
import { isPlain } from '../../keys/structural.ts';
import type { Data } from '../../table/contents.ts';
import { copyColumn, copyValue } from '../copy.ts';
import type { PopulateTree } from '../plan.ts';
import { type Entity, isShared, metaOf, readOnly } from './marker.ts';
import { accessorsOf, SCHEMA, sharedPrototype } from './prototype.ts';
import { SharedReference } from './stand-ins.ts';

const NO_RELATIONS: PopulateTree = new Map();
const ORM_STATE = new Set<PropertyKey>(['__helper', '__gettersDefined']);

/** A value that freezing cannot protect, such as a Date. Each read of it gets a new one. */
class PerRead {
  readonly held: unknown;
  /** Without it, a read copies `held`. It must not be a closure over an entity, which every row would keep alive. */
  readonly make: ((held: never) => unknown) | undefined;

  constructor(held: unknown, make?: (held: never) => unknown) {
    this.held = held;
    this.make = make;
  }
}

const read = (value: unknown) =>
  value instanceof PerRead ? (value.make ?? copyValue)(value.held as never) : copyValue(value);
const itself = (value: unknown) => value;
const toReference = (target: object) => new SharedReference(target);
const toScalarReference = ([inner, loaded]: [unknown, boolean]) =>
  new ScalarReference(inner instanceof PerRead ? read(inner) : inner, loaded);
const toInstance = ([type, platform, stored]: [Type<unknown, unknown>, Platform, unknown]) =>
  type.convertToJSValue(copyColumn(stored), platform);

/** Rows share one getter per property name, and so one hidden class. */
const getters = new Map<PropertyKey, { slot: symbol; get(): unknown; set(): void }>();

function accessorFor(name: PropertyKey) {
  const slot = Symbol(String(name));
  const accessor = {
    slot,
    get(this: Entity) {
      return read(this[slot]);
    },
    set(this: object) {
      throw readOnly(this, String(name));
    },
  };
  getters.set(name, accessor);
  return accessor;
}

function definePerRead(row: object, name: PropertyKey, value: PerRead, enumerable: boolean, inert: boolean): void {
  const { slot, get, set } = getters.get(name) ?? accessorFor(name);
  Object.defineProperty(row, slot, { value: value.make ? value : value.held });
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
      else if (inert) definePerRead(row, name, new PerRead(value, itself), enumerable, inert);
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
      return new PerRead(this.#inner(value.unwrap(), tree), toReference);
    }
    if (value instanceof ScalarReference) {
      const loaded = value.isInitialized();
      const inner = this.#protect(value.unwrap(), prop, tree, stored, owner);
      return new PerRead([inner, loaded], toScalarReference);
    }
    // The table's own row is never changed or handed out, so its Date can be held twice.
    if (value.constructor === Date && stored instanceof Date && +stored === +value) return new PerRead(stored);
    let foreign = false;
    const copy = copyValue(value, (item) => {
      foreign ||= !metaOf(item);
      return this.#inner(item, tree);
    });
    if (freezable(copy)) return deepFreeze(copy);
    const type = prop?.customType;
    const subclass = value instanceof Date && value.constructor !== Date;
    if (!type || !(foreign || subclass)) return new PerRead(copy);
    // Only the type knows how to make another instance of its class.
    const platform = helper(owner).__platform;
    return new PerRead([type, platform, stored ?? type.convertToDatabaseValue(value, platform)], toInstance);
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
