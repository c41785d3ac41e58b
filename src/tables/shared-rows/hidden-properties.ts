// The properties that make MikroORM treat a shared row as an entity. All are non-enumerable own properties, so that a
// copy of the row has none of them.
import { type EntityMetadata, helper, Utils, WrappedEntity } from '@mikro-orm/core';
import { copyValue } from '../../base/copy.ts';
import { type EntityInstance, metaOf } from '../../mikro-orm/entity.ts';
import { isInverseOne, isToMany } from '../../mikro-orm/metadata.ts';
import { ambientManager } from './find-manager.ts';
import { serializationState } from './serialization-state.ts';
import { SharedReference, sharedCollection, standInForLoading } from './shared-relations.ts';
import { readOnlyError, SHARED_ROW_MARKER, type SharedRowState, sharedRowStateOf } from './shared-row-marker.ts';
import { standInFor } from './stand-in.ts';

interface EntityHelperLike {
  readonly entity: EntityInstance;
}

/** A field of the helper that always reads as `get` says, and ignores MikroORM's writes. */
const fixedField = (get: (row: EntityInstance) => unknown): PropertyDescriptor => ({
  get(this: EntityHelperLike) {
    return get(this.entity);
  },
  set() {},
});

const method = (call: (row: EntityInstance, ...args: never[]) => unknown): PropertyDescriptor => ({
  value(this: EntityHelperLike, ...args: never[]) {
    return call(this.entity, ...args);
  },
});

/** Overrides MikroORM's per-entity helper, so that it keeps no state that one request could leave for the next. */
const HELPER: PropertyDescriptorMap = {
  __initialized: fixedField((row) => sharedRowStateOf(row).loaded),
  // The row is managed, so that no flush inserts it, and has no EntityManager, so that no flush updates it.
  __managed: fixedField(() => true),
  __em: fixedField(() => undefined),
  __onLoadFired: fixedField(() => true),
  __processing: fixedField(() => false),
  __populated: fixedField((row) => sharedRowStateOf(row).populated),
  __reference: fixedField(() => undefined),
  __identifier: fixedField(() => undefined),
  __pk: fixedField(() => undefined),
  __data: fixedField(() => ({})),
  __originalEntityData: fixedField(() => ({})),
  __loadedProperties: fixedField((row) => new Set(Object.keys(row))),
  __schema: fixedField((row) => sharedRowStateOf(row).schema),
  __serializationContext: fixedField(serializationState),
  setSerializationContext: method(() => {}),
  toReference: method((row) => new SharedReference(row)),
  init: method(async (row, options) => helper(standInForLoading(row, 'the values')).init(options)),
  populate: method(async (row, paths, options) => helper(standInForLoading(row, 'relations')).populate(paths, options)),
  populated: method((row, populated) => {
    const em = !metaOf(row).embeddable && ambientManager(row);
    if (em) helper(standInFor(row, em)).populated(populated);
  }),
};

/** One for all entities, so that their helpers share a V8 hidden class. */
const HELPER_PROTOTYPE = Object.create(WrappedEntity.prototype, HELPER);

/**
 * The getter and setter pairs of an entity's class. They could reach `#private` fields, which freezing does not
 * protect.
 */
export function accessorsOf(meta: EntityMetadata): [string, PropertyDescriptor][] {
  const found = new Map<string, PropertyDescriptor>();
  for (let p = meta.class.prototype; p && p !== Object.prototype; p = Object.getPrototypeOf(p)) {
    for (const [name, descriptor] of Object.entries(Object.getOwnPropertyDescriptors(p))) {
      if (!found.has(name)) found.set(name, descriptor);
    }
  }
  return [...found].filter(([name, { get, set }]) => get && set && name !== '__proto__');
}

function readOnlyProperty(name: string, get: (row: object) => unknown): PropertyDescriptor {
  return {
    get(this: object) {
      return get(this);
    },
    set(this: object) {
      throw readOnlyError(this, name);
    },
  };
}

/**
 * The prototype of a read-only reference. A deep copy of a row copies its references too, and this prototype keeps each
 * copy a reference, which a flush would otherwise insert.
 */
function referencePrototype({ class: { prototype } }: EntityMetadata): object {
  const get = function (this: object) {
    return Object.assign(helper(Object.setPrototypeOf(this, prototype)), { __initialized: false, __managed: true });
  };
  return Object.create(prototype, { __helper: { get } });
}

const always = () => true;

/**
 * The hidden properties of one entity's shared rows. All its rows use the same functions, and so one V8 hidden class.
 */
export class HiddenProperties {
  static readonly #known = new WeakMap<EntityMetadata, HiddenProperties>();
  readonly #prototype: object;
  readonly #referencePrototype: object;
  readonly #helper: PropertyDescriptor;
  readonly #defaults = new Map<string, PropertyDescriptor>();

  static of(sample: object): HiddenProperties {
    const meta = metaOf(sample);
    if (!HiddenProperties.#known.has(meta))
      HiddenProperties.#known.set(meta, new HiddenProperties(meta, helper(sample) as unknown as EntityInstance));
    return HiddenProperties.#known.get(meta) as HiddenProperties;
  }

  private constructor(meta: EntityMetadata, original: EntityInstance) {
    this.#prototype = meta.class.prototype;
    this.#referencePrototype = referencePrototype(meta);
    const { hydrator, pkGetter, pkSerializer, pkGetterConverted } = original;
    this.#helper = {
      get(this: object) {
        const made = Object.create(HELPER_PROTOTYPE);
        made.entity = this;
        made.hydrator = hydrator;
        made.pkGetter = pkGetter;
        made.pkSerializer = pkSerializer;
        made.pkGetterConverted = pkGetterConverted;
        return made;
      },
    };
    for (const [name, { get }] of accessorsOf(meta)) {
      const read = (row: object, value = get?.call(row)) =>
        Utils.isCollection(value) ? sharedCollection(row, name) : copyValue(value);
      this.#defaults.set(name, readOnlyProperty(name, read));
    }
    for (const prop of meta.relations) {
      const { name } = prop;
      const read = (row: object) => sharedCollection(row, name);
      if (isToMany(prop)) this.#defaults.set(name, readOnlyProperty(name, read));
      // MikroORM writes the inverse side when a row is assigned to the owning side, so that write is ignored.
      else if (isInverseOne(prop)) this.#defaults.set(name, { get() {}, set() {} });
    }
  }

  /** Makes an empty shared row. `instance` comes from the class's constructor, if the entity has `forceConstructor`. */
  createRow(state: SharedRowState, instance?: object): EntityInstance {
    const prototype = state.loaded ? this.#prototype : this.#referencePrototype;
    const row = instance ? Object.setPrototypeOf(instance, prototype) : Object.create(prototype);
    Object.defineProperty(row, SHARED_ROW_MARKER, { value: state });
    Object.defineProperty(row, '__helper', this.#helper);
    return Object.defineProperty(row, '__gettersDefined', { get: always });
  }

  /** Adds the properties that the row still lacks, such as its collections, and freezes it. */
  freezeRow(row: EntityInstance): object {
    for (const [name, descriptor] of this.#defaults) {
      if (!Object.hasOwn(row, name)) Object.defineProperty(row, name, descriptor);
    }
    return Object.freeze(row);
  }
}
