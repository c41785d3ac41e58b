import { type EntityMetadata, helper, ReferenceKind, Utils } from '@mikro-orm/core';
import { copyValue } from '../copy.ts';
import type { PopulateTree } from '../plan.ts';
import { type Entity, notLoadable, readOnly, SHARED } from './marker.ts';
import { closedCollection, SharedReference } from './stand-ins.ts';

/** On a row whose schema is not that of the first row of its kind. */
export const SCHEMA = Symbol('finderCache.schema');

interface Hint {
  field: string;
  children: Hint[];
}

const hintsOf = (tree: PopulateTree): Hint[] =>
  [...tree].map(([field, below]) => ({ field, children: hintsOf(below) }));

/** Reads as `get` gives, and ignores MikroORM's writes. */
const pinned = (get: (this: { entity: Entity }) => unknown): PropertyDescriptor => ({ get, set() {} });

/** The serialiser parks its state here and leaves it behind if it throws. No later task may find it. */
class SerializationState {
  readonly populate: Hint[];
  declare root?: unknown;

  constructor(populate: Hint[]) {
    this.populate = populate;
  }
}

const states = new Map<object, SerializationState>();

function serializationState(row: object, populate: Hint[]): SerializationState {
  let state = states.get(row);
  if (!state) {
    if (states.size === 0) queueMicrotask(() => states.clear());
    state = new SerializationState(populate);
    states.set(row, state);
  }
  return state;
}

/** MikroORM's per-entity helper, without any state that a request could leave in it. */
function helperPrototype(sample: object, tree: PopulateTree | undefined): object {
  const original = helper(sample) as unknown as Entity;
  const hints = hintsOf(tree ?? new Map());
  const { hydrator, pkGetter, pkSerializer, pkGetterConverted } = original;
  const refuse = (what: string) => ({
    value(this: { entity: object }) {
      return Promise.reject(notLoadable(this.entity, what));
    },
  });
  const prototype = Object.create(Object.getPrototypeOf(original), {
    __initialized: pinned(() => tree !== undefined),
    // Managed, so that no flush inserts it; by nobody, so that none updates it.
    __managed: pinned(() => true),
    __em: pinned(() => undefined),
    __onLoadFired: pinned(() => true),
    __processing: pinned(() => false),
    __populated: pinned(() => undefined),
    __reference: pinned(() => undefined),
    __identifier: pinned(() => undefined),
    __pk: pinned(() => undefined),
    __data: pinned(() => ({})),
    __originalEntityData: pinned(() => ({})),
    __loadedProperties: pinned(function () {
      return new Set(Object.keys(this.entity));
    }),
    __schema: pinned(function () {
      return this.entity[SCHEMA];
    }),
    __serializationContext: pinned(function () {
      return serializationState(this.entity, hints);
    }),
    setSerializationContext: { value() {} },
    toReference: {
      value(this: { entity: object }) {
        return new SharedReference(this.entity);
      },
    },
    init: refuse('the values'),
    populate: refuse('relations'),
  });
  return Object.assign(prototype, { hydrator, pkGetter, pkSerializer, pkGetterConverted });
}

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

/**
 * The prototype of the shared rows of one entity: the class's own, with a layer that takes MikroORM's
 * place. `tree` names their populated relations; without it they are references.
 */
export function sharedPrototype(sample: object, meta: EntityMetadata, tree: PopulateTree | undefined): object {
  const helpers = helperPrototype(sample, tree);
  const prototype = Object.create(meta.class.prototype, {
    [SHARED]: { value: true },
    [SCHEMA]: { value: helper(sample).__schema },
    __gettersDefined: { value: true },
    __helper: {
      get(this: object) {
        return Object.assign(Object.create(helpers), { entity: this });
      },
    },
  });
  for (const [name, { get }] of accessorsOf(meta)) {
    Object.defineProperty(prototype, name, {
      get(this: object) {
        const value = get?.call(this);
        return Utils.isCollection(value) ? closedCollection(this, name) : copyValue(value);
      },
      set(this: object) {
        throw readOnly(this, name);
      },
      configurable: true,
    });
  }
  for (const { name, kind, owner } of meta.relations) {
    if (kind === ReferenceKind.ONE_TO_MANY || kind === ReferenceKind.MANY_TO_MANY) {
      Object.defineProperty(prototype, name, {
        get(this: object) {
          return closedCollection(this, name);
        },
      });
    } else if (kind === ReferenceKind.ONE_TO_ONE && !owner) {
      // MikroORM writes the inverse side when a row is assigned to the owning side.
      Object.defineProperty(prototype, name, { get() {}, set() {} });
    }
  }
  return prototype;
}
