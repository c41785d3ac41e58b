import { helper, Reference, Utils } from '@mikro-orm/core';
import { FinderCacheError, show, typeError } from '../errors.ts';
import { isPlain } from '../keys/structural.ts';
import type { PopulateTree } from '../orm/plan.ts';
import { metaOf } from '../orm/shared/marker.ts';
import { Sealer } from '../orm/shared/seal.ts';
import { SharedReference } from '../orm/shared/stand-ins.ts';

interface Hint {
  readonly field: string;
  readonly children?: readonly Hint[] | undefined;
}

/** Lists the relations that serialise in full, and lets a row carry any other that happens to be loaded. */
class LoadedTree extends Map<string, PopulateTree> {
  override get(name: string): PopulateTree {
    return super.get(name) ?? ANY_LOADED;
  }
}

const ANY_LOADED = new LoadedTree();
/** Each tree has prototypes made for it, so equal ones are shared. A program has few. */
const trees = new Map<string, PopulateTree>([['', ANY_LOADED]]);

function treeFor(hints: readonly Hint[] = []): [signature: string, PopulateTree] {
  const names = [...new Set(hints.map(({ field }) => field))].sort();
  const below = names.map((name) =>
    treeFor(hints.flatMap(({ field, children }) => (field === name && children) || [])),
  );
  const signature = names.map((name, i) => `${name}(${below[i][0]})`).join();
  if (!trees.has(signature)) trees.set(signature, new LoadedTree(names.map((name, i) => [name, below[i][1]])));
  return [signature, trees.get(signature) as PopulateTree];
}

const DATE_SETTERS = Object.getOwnPropertyNames(Date.prototype).filter((name) => name.startsWith('set'));
const COLLECTION_SETTERS = ['set', 'add', 'delete', 'clear', 'getOrInsert', 'getOrInsertComputed'];

function refuseChange(this: unknown): never {
  throw typeError('READ_ONLY', `Cannot change ${show(this)}, which is part of a derived value. Copy it first.`, {
    value: this,
  });
}

/** Freezing does not stop the methods of a Date, Map or Set. */
function disarm<T extends object>(value: T, methods: readonly string[]): T {
  for (const name of methods) if (name in value) Object.defineProperty(value, name, { value: refuseChange });
  return value;
}

/** Whether a copy of its properties is the whole object: it is no other built-in, and has no `#private` members. */
function isTransparent(value: object): boolean {
  for (let p = Object.getPrototypeOf(value); p && Object.getPrototypeOf(p); p = Object.getPrototypeOf(p)) {
    if (/\[native code\]|\.#[\p{L}_$]/u.test(String(p.constructor))) return false;
  }
  return true;
}

class Freezer {
  /** Set if the copy holds bytes or a `Ref`, which nothing can freeze. */
  perRead = false;
  readonly #seen = new Map<object, unknown>();
  readonly #sealer = new Sealer();
  readonly #entity: string;

  constructor(entity: string) {
    this.#entity = entity;
  }

  copy(value: unknown): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (this.#seen.has(value)) return this.#seen.get(value);
    if (ArrayBuffer.isView(value) || value instanceof ArrayBuffer || Reference.isReference(value)) {
      this.perRead = true;
      if (Reference.isReference(value)) return new SharedReference(this.copy(value.unwrap()) as object);
      return Buffer.isBuffer(value) ? Buffer.from(value) : structuredClone(value);
    }
    if (metaOf(value)) return this.#seal(value);

    const copy = this.#blank(value);
    this.#seen.set(value, copy);
    if (value instanceof Map)
      for (const [key, item] of value) Map.prototype.set.call(copy, this.copy(key), this.copy(item));
    if (value instanceof Set) for (const item of value) Set.prototype.add.call(copy, this.copy(item));
    for (const name of Reflect.ownKeys(value)) {
      if (Object.hasOwn(copy, name)) continue;
      const { enumerable } = Object.getOwnPropertyDescriptor(value, name) as PropertyDescriptor;
      Object.defineProperty(copy, name, { value: this.copy(Reflect.get(value, name)), enumerable });
    }
    return Object.freeze(Object.setPrototypeOf(copy, Object.getPrototypeOf(value)));
  }

  #seal(entity: object): object {
    const wrapped = helper(entity);
    const loaded = metaOf(entity).embeddable || wrapped.__initialized;
    return this.#sealer.seal(entity, loaded ? treeFor(wrapped.__serializationContext?.populate)[1] : undefined);
  }

  #blank(value: object): object {
    if (Array.isArray(value)) return new Array(value.length);
    if (isPlain(value)) return {};
    if (value instanceof Date) return disarm(new Date(value), DATE_SETTERS);
    if (value instanceof Map) return disarm(new Map(), COLLECTION_SETTERS);
    if (value instanceof Set) return disarm(new Set(), COLLECTION_SETTERS);
    if (!Utils.isCollection(value) && isTransparent(value)) return {};
    const message = `A derived value holds ${show(value.constructor)}, which cannot be copied and frozen. Return its data as plain objects, arrays, Maps or Sets.`;
    throw new FinderCacheError('UNSUPPORTED', message, { entity: this.#entity, value });
  }
}

/** A computed value that no reader can change for the next. */
export interface Frozen<V> {
  /** The same promise for every reader, where one copy can serve all. */
  readonly shared: Promise<V> | undefined;
  read(): V;
}

/** Copies `value`, cycles included, with shared rows in place of its entities. */
export function freeze<V>(value: V, entity: string): Frozen<V> {
  const freezer = new Freezer(entity);
  return frozen(freezer.copy(value) as V, freezer.perRead, entity);
}

/** Apart from `freeze`, so that the closures keep neither the original nor its EntityManager alive. */
function frozen<V>(copy: V, perRead: boolean, entity: string): Frozen<V> {
  if (perRead) return { shared: undefined, read: () => new Freezer(entity).copy(copy) as V };
  return { shared: Promise.resolve(copy), read: () => copy };
}
