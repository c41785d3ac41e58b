// Copies and freezes the result of a `memo`, so that no caller can change what the next caller gets.
import { helper, Reference, Utils } from '@mikro-orm/core';
import { codedTypeError, FinderCacheError, showValue } from '../base/errors.ts';
import { isPlainObject } from '../base/structural-key.ts';
import { metaOf } from '../mikro-orm/entity.ts';
import { SharedReference } from '../tables/shared-rows/shared-relations.ts';
import { AS_LOADED, SharedRowBuilder } from '../tables/shared-rows/shared-row-builder.ts';
import { copyBehavesAlike, hasOnlyPublicState } from './copyable.ts';

const DATE_SETTERS = Object.getOwnPropertyNames(Date.prototype).filter((name) => name.startsWith('set'));
const COLLECTION_SETTERS = ['set', 'add', 'delete', 'clear', 'getOrInsert', 'getOrInsertComputed'];
const BUILT_INS = new Set<unknown>([Array, Date, Map, Set].map(({ prototype }) => prototype));

function refuseChange(this: unknown): never {
  const message = `Cannot change ${showValue(this)}, which is part of a derived value. Copy it first.`;
  throw codedTypeError('READ_ONLY', message, { value: this });
}

/** Lists the methods that change a Date, Map or Set. `Object.freeze` does not stop those. */
function settersOf(value: object): readonly string[] {
  if (value instanceof Date) return DATE_SETTERS;
  return value instanceof Map || value instanceof Set ? COLLECTION_SETTERS : [];
}

function freezeShallow(value: object): void {
  for (const name of settersOf(value)) if (name in value) Object.defineProperty(value, name, { value: refuseChange });
  Object.freeze(value);
}

/**
 * Whether the object has methods that the application or a library defines. They may write to it, for example to
 * memoise a result, so it cannot be frozen.
 */
function hasBehaviour(value: object): boolean {
  if (!isPlainObject(value)) return !BUILT_INS.has(Object.getPrototypeOf(value));
  return Object.values(value).some((item) => typeof item === 'function');
}

/** Makes one deep copy of a value, with shared rows in place of its entities, and freezes whatever can be frozen. */
class FreezingCopier {
  /** Set if each read needs its own copy, because bytes, a `Ref` or an object with behaviour cannot be frozen. */
  perRead = false;
  /** Each object with behaviour, and its copy. */
  readonly instances: [original: object, copy: object][] = [];
  readonly #seen = new Map<object, unknown>();
  readonly #sharedRows = new SharedRowBuilder();
  readonly #entity: string;

  constructor(entity: string) {
    this.#entity = entity;
  }

  /** `open` leaves the copy unfrozen. It is set inside an object with behaviour, which may change what it holds. */
  copy(value: unknown, open = false): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (this.#seen.has(value)) return this.#seen.get(value);
    if (ArrayBuffer.isView(value) || value instanceof ArrayBuffer || Reference.isReference(value)) {
      return this.#copyUnfreezable(value);
    }
    if (metaOf(value)) return this.#toSharedRow(value);

    const copy = this.#emptyCopyOf(value);
    this.#seen.set(value, copy);
    const behaves = hasBehaviour(value);
    if (behaves) this.instances.push([value, copy]);
    this.perRead ||= behaves;
    this.#copyContents(copy, value, open || behaves);
    Object.setPrototypeOf(copy, Object.getPrototypeOf(value));
    if (!open && !behaves) freezeShallow(copy);
    return copy;
  }

  #copyUnfreezable(value: object): unknown {
    this.perRead = true;
    if (Reference.isReference(value)) return new SharedReference(this.copy(value.unwrap()) as object);
    return Buffer.isBuffer(value) ? Buffer.from(value) : structuredClone(value);
  }

  #toSharedRow(entity: object): object {
    const loaded = metaOf(entity).embeddable || helper(entity).__initialized;
    return this.#sharedRows.build(entity, loaded ? AS_LOADED : undefined);
  }

  #copyContents(copy: object, value: object, open: boolean): void {
    if (copy instanceof Map) {
      for (const [key, item] of Map.prototype.entries.call(value))
        copy.set(this.copy(key, open), this.copy(item, open));
    }
    if (copy instanceof Set) for (const item of Set.prototype.values.call(value)) copy.add(this.copy(item, open));
    for (const name of Reflect.ownKeys(value)) {
      const held = Reflect.get(value, name);
      if (Object.hasOwn(copy, name) || held === refuseChange) continue;
      const enumerable = Object.prototype.propertyIsEnumerable.call(value, name);
      Object.defineProperty(copy, name, {
        value: this.copy(held, open),
        enumerable,
        writable: true,
        configurable: true,
      });
    }
  }

  #emptyCopyOf(value: object): object {
    if (isPlainObject(value)) return {};
    if (Utils.isCollection(value) || !hasOnlyPublicState(value)) throw uncopyableError(value, this.#entity);
    if (Array.isArray(value)) return new Array(value.length);
    if (value instanceof Date) return new Date(value);
    if (value instanceof RegExp) return new RegExp(value);
    if (value instanceof Map) return new Map();
    return value instanceof Set ? new Set() : {};
  }
}

function uncopyableError(value: object, entity: string): FinderCacheError {
  const message = `A derived value holds ${showValue(value.constructor)}, which cannot be copied. Return its data as plain objects, arrays, Maps or Sets.`;
  return new FinderCacheError('UNSUPPORTED', message, { entity, value });
}

/** A computed value, held so that no caller can change it for the next. */
export interface FrozenResult<V> {
  /** A resolved promise that every caller can be given. Undefined if a value must be got from `read` each time. */
  readonly shared: Promise<V> | undefined;
  read(): V;
}

/** Makes a frozen deep copy of `value`, cycles included. Throws if it holds an object that a copy would break. */
export function freezeResult<V>(value: V, entity: string): FrozenResult<V> {
  const copier = new FreezingCopier(entity);
  const copy = copier.copy(value) as V;
  const broken = copier.instances.find(([original, made]) => !copyBehavesAlike(original, made));
  if (broken) throw uncopyableError(broken[0], entity);
  return toFrozenResult(copy, copier, entity);
}

/** Separate from `freezeResult`, so that the closures keep neither the original value nor its EntityManager alive. */
function toFrozenResult<V>(copy: V, { perRead }: FreezingCopier, entity: string): FrozenResult<V> {
  if (perRead) return { shared: undefined, read: () => new FreezingCopier(entity).copy(copy) as V };
  return { shared: Promise.resolve(copy), read: () => copy };
}
