// What makes an object a shared row for MikroORM. It is all in hidden own properties, so that a copy has none of it.
import { type EntityMetadata, helper, Utils } from '@mikro-orm/core';
import { copyValue } from '../../base/copy.ts';
import { type Entity, metaOf } from '../../mikro-orm/entity.ts';
import { isInverseOne, isToMany } from '../../mikro-orm/metadata.ts';
import { ownToLoad, SharedReference, sharedCollection } from './handles.ts';
import { ambientManager } from './managers.ts';
import { readOnly, SHARED, type Traits, traitsOf } from './marker.ts';
import { standIn } from './stand-in.ts';

interface Helper {
  readonly entity: Entity;
}

/** Reads as `get` gives, and ignores MikroORM's writes. */
const pinned = (get: (row: Entity) => unknown): PropertyDescriptor => ({
  get(this: Helper) {
    return get(this.entity);
  },
  set() {},
});

const method = (call: (row: Entity, ...args: never[]) => unknown): PropertyDescriptor => ({
  value(this: Helper, ...args: never[]) {
    return call(this.entity, ...args);
  },
});

/** The serialiser parks its state here and leaves it behind if it throws. No later task may find it. */
const states = new Map<object, object>();

function serializationState(row: object): object {
  if (states.size === 0) queueMicrotask(() => states.clear());
  if (!states.has(row)) states.set(row, { ...traitsOf(row).serialization });
  return states.get(row) as object;
}

/** MikroORM's per-entity helper, without any state that a request could leave in it. */
const HELPER: PropertyDescriptorMap = {
  __initialized: pinned((row) => traitsOf(row).loaded),
  // Managed, so that no flush inserts it; by nobody, so that none updates it.
  __managed: pinned(() => true),
  __em: pinned(() => undefined),
  __onLoadFired: pinned(() => true),
  __processing: pinned(() => false),
  __populated: pinned((row) => traitsOf(row).populated),
  __reference: pinned(() => undefined),
  __identifier: pinned(() => undefined),
  __pk: pinned(() => undefined),
  __data: pinned(() => ({})),
  __originalEntityData: pinned(() => ({})),
  __loadedProperties: pinned((row) => new Set(Object.keys(row))),
  __schema: pinned((row) => traitsOf(row).schema),
  __serializationContext: pinned(serializationState),
  setSerializationContext: method(() => {}),
  toReference: method((row) => new SharedReference(row)),
  init: method(async (row, options) => helper(ownToLoad(row, 'the values')).init(options)),
  populate: method(async (row, paths, options) => helper(ownToLoad(row, 'relations')).populate(paths, options)),
  populated: method((row, populated) => {
    const em = !metaOf(row).embeddable && ambientManager(row);
    if (em) helper(standIn(row, em)).populated(populated);
  }),
};

/** The class's own accessors, which could reach `#private` state that freezing does not. */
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
      throw readOnly(this, name);
    },
  };
}

/** A deep copy of a row has copies of its references. They must stay references, or a flush would insert them. */
function referencePrototype({ class: { prototype } }: EntityMetadata): object {
  const get = function (this: object) {
    return Object.assign(helper(Object.setPrototypeOf(this, prototype)), { __initialized: false, __managed: true });
  };
  return Object.create(prototype, { __helper: { get } });
}

const always = () => true;

/** The hidden properties of one entity's shared rows. All of them use the same functions, and so one hidden class. */
export class HiddenProperties {
  static readonly #known = new WeakMap<EntityMetadata, HiddenProperties>();
  readonly #prototype: object;
  readonly #referencePrototype: object;
  readonly #helper: PropertyDescriptor;
  readonly #defaults = new Map<string, PropertyDescriptor>();

  static of(sample: object): HiddenProperties {
    const meta = metaOf(sample);
    if (!HiddenProperties.#known.has(meta))
      HiddenProperties.#known.set(meta, new HiddenProperties(meta, helper(sample) as unknown as Entity));
    return HiddenProperties.#known.get(meta) as HiddenProperties;
  }

  private constructor(meta: EntityMetadata, original: Entity) {
    this.#prototype = meta.class.prototype;
    this.#referencePrototype = referencePrototype(meta);
    const { hydrator, pkGetter, pkSerializer, pkGetterConverted } = original;
    const helpers = Object.create(Object.getPrototypeOf(original), HELPER);
    Object.assign(helpers, { hydrator, pkGetter, pkSerializer, pkGetterConverted });
    this.#helper = {
      get(this: object) {
        return Object.assign(Object.create(helpers), { entity: this });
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
      // MikroORM writes the inverse side when a row is assigned to the owning side.
      else if (isInverseOne(prop)) this.#defaults.set(name, { get() {}, set() {} });
    }
  }

  /** `instance` is what the class's constructor made, if the row needs that. */
  begin(traits: Traits, instance?: object): Entity {
    const prototype = traits.loaded ? this.#prototype : this.#referencePrototype;
    const row = instance ? Object.setPrototypeOf(instance, prototype) : Object.create(prototype);
    Object.defineProperty(row, SHARED, { value: traits });
    Object.defineProperty(row, '__helper', this.#helper);
    return Object.defineProperty(row, '__gettersDefined', { get: always });
  }

  /** Called once the row has its values. */
  finish(row: Entity): object {
    for (const [name, descriptor] of this.#defaults) {
      if (!Object.hasOwn(row, name)) Object.defineProperty(row, name, descriptor);
    }
    return Object.freeze(row);
  }
}
