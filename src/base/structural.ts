import stableStringify from 'fast-json-stable-stringify';

export function isPlain(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  // MikroORM builds its conditions and primary keys on `PlainObject`; another realm has an `Object` of its own.
  return prototype === null || Object.getPrototypeOf(prototype) === null || isOrmPlain(prototype);
}

function isOrmPlain(prototype: object | null): boolean {
  return (
    prototype !== null &&
    (prototype.constructor?.name === 'PlainObject' || isOrmPlain(Object.getPrototypeOf(prototype)))
  );
}

class Unkeyable {
  readonly value: unknown;

  constructor(value: unknown) {
    this.value = value;
  }
}

/** Stands in for an object of a kind that is not known here, or returns undefined to refuse it. */
type Identify = (value: object) => unknown;

const isJsonNumber = (value: number) => Number.isFinite(value) && !Object.is(value, -0);

/** JSON in which no two kinds of value look alike: every array starts with a tag. */
function tagged(value: unknown, identify: Identify | undefined, parents: unknown[]): unknown {
  if (value === null || typeof value === 'string' || typeof value === 'boolean') return value;
  if (typeof value === 'number') return isJsonNumber(value) ? value : ['number', String(value)];
  if (typeof value === 'bigint' || value === undefined) return [typeof value, String(value)];
  if (typeof value !== 'object' || parents.includes(value)) throw new Unkeyable(value);
  return taggedObject(value, identify, parents);
}

function taggedObject(value: object, identify: Identify | undefined, parents: unknown[]): unknown {
  const inner = (item: unknown) => tagged(item, identify, [...parents, value]);
  if (value instanceof Date) return ['date', String(value.getTime())];
  if (value instanceof Uint8Array) return ['bytes', Buffer.from(value).toString('hex')];
  if (Array.isArray(value)) return ['array', ...Array.from(value, inner)];
  if (value instanceof Set) return ['set', ...Array.from(value, inner)];
  if (value instanceof Map) return ['map', ...Array.from(value, inner)];
  if (isPlain(value) && Object.getOwnPropertySymbols(value).length === 0) {
    // Prefixed, so that `toJSON` and `__proto__` are names like any other.
    return Object.fromEntries(Object.entries(value).map(([name, item]) => [`.${name}`, inner(item)]));
  }
  const identity = identify?.(value);
  if (identity === undefined) throw new Unkeyable(value);
  return ['object', inner(identity)];
}

/** A string that is equal only for equal structures, or the part of `value` that cannot be keyed. */
export function structuralKey(value: unknown, identify?: Identify): string | { value: unknown } {
  try {
    return stableStringify(tagged(value, identify, []));
  } catch (error) {
    if (error instanceof Unkeyable) return error;
    throw error;
  }
}

/** A primary key as text. Unlike `structuralKey`, it is for values that are known to be of the same types. */
export function keyText(key: unknown): string {
  return JSON.stringify(key, (_, value) => (typeof value === 'bigint' ? String(value) : value));
}
