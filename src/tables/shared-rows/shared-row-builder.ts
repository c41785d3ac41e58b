import {
  type Collection,
  type EntityMetadata,
  type EntityProperty,
  helper,
  type Platform,
  Reference,
  ScalarReference,
  type Type,
  Utils,
} from '@mikro-orm/core';
import { copyColumnValue, copyValue } from '../../base/copy.ts';
import type { RowData } from '../../base/sql-types.ts';
import { isPlainObject } from '../../base/structural-key.ts';
import { type EntityInstance, metaOf, unwrapReference } from '../../mikro-orm/entity.ts';
import { isInverseOne, targetKeyOf, targetKeysOf } from '../../mikro-orm/metadata.ts';
import type { PopulateHint, PopulateTree } from '../../mikro-orm/populate-hints.ts';
import { accessorsOf, HiddenProperties } from './hidden-properties.ts';
import { SharedReference, sharedCollection, UnloadedScalar } from './shared-relations.ts';
import {
  frozenParts,
  isSharedRow,
  readOnlyError,
  SHARED_ROW_MARKER,
  type SharedRowState,
} from './shared-row-marker.ts';
import { constructorArguments } from './stand-in.ts';

/**
 * Pass this as the populate tree to keep all that is loaded of an entity, collections too, and to serialise the row as
 * the entity would be. Derived values and queries use it.
 */
export const AS_LOADED: PopulateTree = new Map();
const NO_RELATIONS: PopulateTree = new Map();
const ORM_STATE = new Set<PropertyKey>(['__helper', '__gettersDefined']);

type MakeValue = (held: never, row: object) => unknown;

/** A value that freezing cannot protect, such as a Date. Each read of the property gets a new one. */
class PerReadValue {
  readonly held: unknown;
  /**
   * Makes the value from `held`, which is otherwise just copied. It must not close over an entity, or every row would
   * keep its entity alive.
   */
  readonly make: MakeValue | undefined;

  constructor(held: unknown, make?: MakeValue) {
    this.held = held;
    this.make = make;
  }
}

const readPerRead = (value: unknown, row: object) =>
  value instanceof PerReadValue && value.make ? value.make(value.held as never, row) : copyValue(heldBy(value));
const heldBy = (value: unknown) => (value instanceof PerReadValue ? value.held : value);
const itself = (value: unknown) => value;
const toReference = (target: object) => new SharedReference(target);
const toScalarReference = (inner: unknown, row: object) =>
  new ScalarReference(inner instanceof PerReadValue ? readPerRead(inner, row) : inner, true);
const toUnloadedScalar = (name: string, row: object) => new UnloadedScalar(row, name);
const toInstance = ([type, platform, stored]: [Type<unknown, unknown>, Platform, unknown]) =>
  type.convertToJSValue(copyColumnValue(stored), platform);

/** Rows share one getter per property name, so that they also share one V8 hidden class. */
const getters = new Map<PropertyKey, { slot: string; get(): unknown; set(): void }>();

function accessorFor(name: PropertyKey) {
  // The slot has a string name, like `SHARED_ROW_MARKER`, so that no copy of the row takes it along.
  const slot = `${SHARED_ROW_MARKER}${getters.size}`;
  const accessor = {
    slot,
    get(this: EntityInstance) {
      return readPerRead(this[slot], this);
    },
    set(this: object) {
      throw readOnlyError(this, String(name));
    },
  };
  getters.set(name, accessor);
  return accessor;
}

interface DefineOptions {
  readonly enumerable: boolean;
  /** Whether writes are ignored rather than refused, as MikroORM sets the inverse side of a relation on its own. */
  readonly inert: boolean;
}

function defineValue(row: object, name: PropertyKey, value: unknown, options: DefineOptions): void {
  if (value instanceof PerReadValue) definePerRead(row, name, value, options);
  else if (options.inert) definePerRead(row, name, new PerReadValue(value, itself), options);
  else Object.defineProperty(row, name, { value, enumerable: options.enumerable });
}

function definePerRead(
  row: object,
  name: PropertyKey,
  value: PerReadValue,
  { enumerable, inert }: DefineOptions,
): void {
  const { slot, get, set } = getters.get(name) ?? accessorFor(name);
  Object.defineProperty(row, slot, { value: value.make ? value : value.held });
  Object.defineProperty(row, name, { get, set: inert ? ignore : set, enumerable });
}

function ignore(): void {}

function isFreezable(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || isSharedRow(value)) return true;
  return (Array.isArray(value) || isPlainObject(value)) && Object.values(value).every(isFreezable);
}

function deepFreeze<T>(value: T): T {
  if (typeof value !== 'object' || value === null || isSharedRow(value)) return value;
  for (const item of Object.values(value)) deepFreeze(item);
  frozenParts.add(value);
  return Object.freeze(value);
}

const hintsOf = (tree: PopulateTree): PopulateHint[] =>
  [...tree].map(([field, below]) => ({ field, children: hintsOf(below) }));

/** The last state made for each populate tree, so that all the rows of a table share one object. */
const lastStates = new WeakMap<PopulateTree, SharedRowState>();
const REFERENCES: PopulateTree = new Map();

function stateFor(entity: object, tree: PopulateTree | undefined): SharedRowState {
  const { __schema: schema, __populated: populated, __managed: managed, __serializationContext } = helper(entity);
  if (tree === AS_LOADED) {
    const { populate, fields, exclude } = __serializationContext;
    const serialization = { populate, exclude, fields: fields && new Set(fields) };
    // An entity that was never stored serialises in full.
    const shown = populated ?? (managed ? undefined : true);
    // After a ':ref' hint that leads back to it, MikroORM serialises a loaded entity as a reference.
    return { loaded: helper(entity).isInitialized(), schema, populated: shown, serialization };
  }
  let state = lastStates.get(tree ?? REFERENCES);
  if (!state || state.schema !== schema) {
    state = { loaded: !!tree, schema, serialization: { populate: hintsOf(tree ?? REFERENCES) } };
    lastStates.set(tree ?? REFERENCES, state);
  }
  return state;
}

const subtreeOf = (tree: PopulateTree | undefined, name: string) => (tree === AS_LOADED ? tree : tree?.get(name));

/** Turns hydrated entities into frozen shared rows. One builder makes one row for each entity and populate path. */
export class SharedRowBuilder {
  readonly #built = new Map<PopulateTree | undefined, Map<object, object>>();

  /** Without `tree`, the result is a read-only reference. `data` is the bare row that `entity` was hydrated from. */
  build(entity: object, tree: PopulateTree | undefined, data?: RowData): object {
    if (isSharedRow(entity)) return entity;
    const built = this.#built.get(tree) ?? new Map<object, object>();
    this.#built.set(tree, built);
    const known = built.get(entity);
    if (known) return known;

    const meta = metaOf(entity);
    const source = entity as EntityInstance;
    const hidden = HiddenProperties.of(entity);
    const instance = meta.forceConstructor ? Reflect.construct(meta.class, constructorArguments(source)) : undefined;
    if (instance) this.#fillPrivateFields(instance, source, tree);
    const row = hidden.createRow(stateFor(entity, tree), instance);
    built.set(entity, row);
    this.#copyValues(row, source, tree, data);
    if (tree === AS_LOADED) for (const { name } of meta.relations) this.#keepCollection(row, name, source[name]);
    return hidden.freezeRow(row);
  }

  #copyValues(
    row: EntityInstance,
    source: EntityInstance,
    tree: PopulateTree | undefined,
    data: RowData | undefined,
  ): void {
    const meta = metaOf(source);
    for (const name of tree ? Reflect.ownKeys(source) : referenceKeys(source, meta)) {
      if (ORM_STATE.has(name) || Object.hasOwn(row, name) || Utils.isCollection(source[name])) continue;
      const prop: EntityProperty | undefined = meta.properties[name as string];
      const value = this.#protect(source[name], prop, subtreeOf(tree, name as string), data?.[name as string], source);
      const enumerable = !tree || Object.prototype.propertyIsEnumerable.call(source, name);
      defineValue(row, name, value, { enumerable, inert: !!prop && isInverseOne(prop) });
    }
  }

  #keepCollection(row: EntityInstance, name: string, value: unknown): void {
    const collection = value as Collection<object>;
    if (!Utils.isCollection(value) || !collection.isInitialized()) return;
    const items = collection.getItems().map((item) => this.#buildNested(item, AS_LOADED) as object);
    const loaded = { items, populated: collection.shouldPopulate(false) };
    Object.defineProperty(row, name, { value: sharedCollection(row, name, loaded), enumerable: true });
  }

  /** Only the constructor can create `#private` fields, and only the class's setters can fill them. */
  #fillPrivateFields(row: EntityInstance, source: EntityInstance, tree: PopulateTree | undefined): void {
    for (const [name] of accessorsOf(metaOf(source))) {
      if (source[name] === undefined || Utils.isCollection(source[name])) continue;
      row[name] = copyValue(source[name], (item) => this.#buildNested(item, subtreeOf(tree, name)));
    }
    for (const name of Reflect.ownKeys(row)) if (typeof row[name] !== 'function') delete row[name];
  }

  /** Returns a deeply frozen copy of a value, or a `PerReadValue` if freezing is not enough. */
  #protect(
    value: unknown,
    prop: EntityProperty | undefined,
    tree: PopulateTree | undefined,
    stored: unknown,
    owner: object,
  ): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (Reference.isReference(value)) return new PerReadValue(this.#buildNested(value.unwrap(), tree), toReference);
    if (value instanceof ScalarReference) {
      if (!value.isInitialized()) return new PerReadValue(prop?.name, toUnloadedScalar);
      return new PerReadValue(this.#protect(value.unwrap(), prop, tree, stored, owner), toScalarReference);
    }
    // The bare row is never changed or handed out, so its Date can be reused instead of copied.
    if (value.constructor === Date && stored instanceof Date && +stored === +value) return new PerReadValue(stored);
    let foreign = false;
    const copy = copyValue(value, (item) => {
      foreign ||= !metaOf(item);
      return this.#buildNested(item, tree);
    });
    if (isFreezable(copy)) return deepFreeze(copy);
    const type = prop?.customType;
    const subclass = value instanceof Date && value.constructor !== Date;
    if (!type || !(foreign || subclass)) return new PerReadValue(copy);
    // Only the custom type knows how to make another instance of its class.
    const platform = helper(owner).__platform;
    return new PerReadValue([type, platform, stored ?? type.convertToDatabaseValue(value, platform)], toInstance);
  }

  /** Builds the shared form of an entity or embeddable inside a row. Any other object is left as it is. */
  #buildNested(value: object, tree: PopulateTree | undefined): unknown {
    const item = unwrapReference(value);
    const meta = metaOf(item);
    if (!meta) return value;
    if (meta.embeddable) return this.build(item, tree ?? NO_RELATIONS);
    const row = this.build(item, helper(item).__initialized ? tree : undefined);
    return item === value ? row : Object.freeze(new SharedReference(row));
  }
}

function referenceKeys(entity: EntityInstance, meta: EntityMetadata): string[] {
  // A reference by another unique key has no primary key until it is loaded.
  const names = [...meta.primaryKeys, ...targetKeysOf(meta)].concat(targetKeyOf(entity) ?? []);
  return names.filter((name) => entity[name] !== undefined);
}
