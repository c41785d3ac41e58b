import stableStringify from 'fast-json-stable-stringify';

export function isPlainObject(value: unknown): value is Record<string, unknown> {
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

class UnkeyableValue {
  readonly value: unknown;

  constructor(value: unknown) {
    this.value = value;
  }
}

/** Stands in for an object of a kind that is not known here, or returns undefined to refuse it. */
type ObjectIdentifier = (value: object) => unknown;

const isJsonNumber = (value: number) => Number.isFinite(value) && !Object.is(value, -0);

/** JSON in which no two kinds of value look alike: every array starts with a tag. */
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
    // Prefixed, so that `toJSON` and `__proto__` are names like any other.
    return Object.fromEntries(Object.entries(value).map(([name, item]) => [`.${name}`, inner(item)]));
  }
  const identity = identify?.(value);
  if (identity === undefined) throw new UnkeyableValue(value);
  return ['object', inner(identity)];
}

/** A string that is equal only for equal structures, or the part of `value` that cannot be keyed. */
export function structuralKey(value: unknown, identify?: ObjectIdentifier): string | { value: unknown } {
  try {
    return stableStringify(tagValue(value, identify, []));
  } catch (error) {
    if (error instanceof UnkeyableValue) return error;
    throw error;
  }
}

/** A primary key as text. Unlike `structuralKey`, it is for values that are known to be of the same types. */
export function primaryKeyText(key: unknown): string {
  return JSON.stringify(key, (_, value) => (typeof value === 'bigint' ? String(value) : value));
}
