import stableStringify from 'fast-json-stable-stringify';

/** Whether a value is an object literal, or the like, rather than an instance of a class. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Object.getPrototypeOf(value);
  // MikroORM's conditions and primary keys extend its `PlainObject`. Another realm has its own `Object.prototype`.
  return prototype === null || Object.getPrototypeOf(prototype) === null || isOrmPlain(prototype);
}

function isOrmPlain(prototype: object | null): boolean {
  return (
    prototype !== null &&
    (prototype.constructor?.name === 'PlainObject' || isOrmPlain(Object.getPrototypeOf(prototype)))
  );
}

/** Thrown inside `structuralKey` at a value that cannot be part of a key, such as a function or a cycle. */
class UnkeyableValue {
  readonly value: unknown;

  constructor(value: unknown) {
    this.value = value;
  }
}

/** Returns a value that identifies an instance of some class, or undefined if the instance cannot be part of a key. */
type ObjectIdentifier = (value: object) => unknown;

const isJsonNumber = (value: number) => Number.isFinite(value) && !Object.is(value, -0);

/** Converts a value to JSON data in which different types never look alike: every array starts with a type tag. */
function tagValue(value: unknown, identify: ObjectIdentifier | undefined, parents: unknown[]): unknown {
  if (value === null || typeof value === 'string' || typeof value === 'boolean') return value;
  if (typeof value === 'number') return isJsonNumber(value) ? value : ['number', String(value)];
  if (typeof value === 'bigint' || value === undefined) return [typeof value, String(value)];
  if (typeof value !== 'object' || parents.includes(value)) throw new UnkeyableValue(value);
  return tagObject(value, identify, parents);
}

function tagObject(value: object, identify: ObjectIdentifier | undefined, parents: unknown[]): unknown {
  const inner = (item: unknown) => tagValue(item, identify, [...parents, value]);
  if (value instanceof Date) return ['date', String(value.getTime())];
  if (value instanceof Uint8Array) return ['bytes', Buffer.from(value).toString('hex')];
  if (Array.isArray(value)) return ['array', ...Array.from(value, inner)];
  if (value instanceof Set) return ['set', ...Array.from(value, inner)];
  if (value instanceof Map) return ['map', ...Array.from(value, inner)];
  if (isPlainObject(value) && Object.getOwnPropertySymbols(value).length === 0) {
    // The dot keeps `toJSON` and `__proto__` from having their special meanings.
    return Object.fromEntries(Object.entries(value).map(([name, item]) => [`.${name}`, inner(item)]));
  }
  const identity = identify?.(value);
  if (identity === undefined) throw new UnkeyableValue(value);
  return ['object', inner(identity)];
}

/**
 * Returns a string that is equal only for deeply equal values. If that fails, returns the part that cannot be keyed.
 */
export function structuralKey(value: unknown, identify?: ObjectIdentifier): string | { value: unknown } {
  try {
    return stableStringify(tagValue(value, identify, []));
  } catch (error) {
    if (error instanceof UnkeyableValue) return error;
    throw error;
  }
}

/** Converts a primary key to text. Unlike `structuralKey`, it suits only keys that are known to have the same types. */
export function primaryKeyText(key: unknown): string {
  return JSON.stringify(key, (_, value) => (typeof value === 'bigint' ? String(value) : value));
}
