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
  throw codedTypeError(
    'READ_ONLY',
    `Cannot change ${showValue(this)}, which is part of a derived value. Copy it first.`,
    {
      value: this,
    },
  );
}

/** Freezing does not stop the methods of a Date, Map or Set. */
function settersOf(value: object): readonly string[] {
  if (value instanceof Date) return DATE_SETTERS;
  return value instanceof Map || value instanceof Set ? COLLECTION_SETTERS : [];
}

function freezeShallow(value: object): void {
  for (const name of settersOf(value)) if (name in value) Object.defineProperty(value, name, { value: refuseChange });
  Object.freeze(value);
}

/** Whether it has methods of the application's, which may write to it, as those do that keep a result for later. */
function hasBehaviour(value: object): boolean {
  if (!isPlainObject(value)) return !BUILT_INS.has(Object.getPrototypeOf(value));
  return Object.values(value).some((item) => typeof item === 'function');
}

class FreezingCopier {
  /** Set if the copy holds something that cannot be frozen: bytes, a `Ref` or an object with behaviour. */
  perRead = false;
  /** Each object with behaviour, and its copy. */
  readonly instances: [original: object, copy: object][] = [];
  readonly #seen = new Map<object, unknown>();
  readonly #sealer = new SharedRowBuilder();
  readonly #entity: string;

  constructor(entity: string) {
    this.#entity = entity;
  }

  /** What an object with behaviour holds is `open`: left for it to change. */
  copy(value: unknown, open = false): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (this.#seen.has(value)) return this.#seen.get(value);
    if (ArrayBuffer.isView(value) || value instanceof ArrayBuffer || Reference.isReference(value)) {
      return this.#copyUnfreezable(value);
    }
    if (metaOf(value)) return this.#seal(value);

    const copy = this.#blank(value);
    this.#seen.set(value, copy);
    const acts = hasBehaviour(value);
    if (acts) this.instances.push([value, copy]);
    this.perRead ||= acts;
    this.#fill(copy, value, open || acts);
    Object.setPrototypeOf(copy, Object.getPrototypeOf(value));
    if (!open && !acts) freezeShallow(copy);
    return copy;
  }

  #copyUnfreezable(value: object): unknown {
    this.perRead = true;
    if (Reference.isReference(value)) return new SharedReference(this.copy(value.unwrap()) as object);
    return Buffer.isBuffer(value) ? Buffer.from(value) : structuredClone(value);
  }

  #seal(entity: object): object {
    const loaded = metaOf(entity).embeddable || helper(entity).__initialized;
    return this.#sealer.build(entity, loaded ? AS_LOADED : undefined);
  }

  #fill(copy: object, value: object, open: boolean): void {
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

  #blank(value: object): object {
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

/** A computed value that no reader can change for the next. */
export interface FrozenResult<V> {
  /** The same promise for every reader, where one copy can serve all. */
  readonly shared: Promise<V> | undefined;
  read(): V;
}

/** Copies `value`, cycles included, with shared rows in place of its entities. */
export function freezeResult<V>(value: V, entity: string): FrozenResult<V> {
  const copier = new FreezingCopier(entity);
  const copy = copier.copy(value) as V;
  const broken = copier.instances.find(([original, made]) => !copyBehavesAlike(original, made));
  if (broken) throw uncopyableError(broken[0], entity);
  return toFrozenResult(copy, copier, entity);
}

/** Apart from `freeze`, so that the closures keep neither the original nor its EntityManager alive. */
function toFrozenResult<V>(copy: V, { perRead }: FreezingCopier, entity: string): FrozenResult<V> {
  if (perRead) return { shared: undefined, read: () => new FreezingCopier(entity).copy(copy) as V };
  return { shared: Promise.resolve(copy), read: () => copy };
}
