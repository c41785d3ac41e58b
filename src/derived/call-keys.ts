// Turns the arguments of a derived function into the key under which its value is cached.
import { helper, Reference, Utils } from '@mikro-orm/core';
import { codedTypeError, showValue } from '../base/errors.ts';
import { structuralKey } from '../base/structural-key.ts';
import { metaOf } from '../mikro-orm/entity.ts';

/** One call of a derived function. */
export interface FunctionCall {
  /** The entity that is `this`, if the function was called as a method. */
  readonly self: object | undefined;
  readonly args: readonly unknown[];
}

export type CallKey = string | number;

export interface KeyedCall extends FunctionCall {
  readonly key: CallKey;
}

export const isEntityOrRef = (value: unknown): value is object =>
  Utils.isEntity(value, true) && !metaOf(Reference.unwrapReference(value as object)).embeddable;

const NO_ARGUMENTS = '[]';

/**
 * The fast path: gives the key of a call that has no argument, or one string or number, and otherwise undefined.
 * Structural keys start with '[', so a string that does so cannot be its own key.
 */
export function simpleCallKey(args: readonly unknown[]): CallKey | undefined {
  if (args.length !== 1) return args.length === 0 ? NO_ARGUMENTS : undefined;
  const value = args[0];
  if (typeof value === 'string') return value[0] === '[' ? undefined : value;
  return typeof value === 'number' && !Object.is(value, -0) ? value : undefined;
}

/** Gives an entity's root class, schema and primary key. Undefined if it has no key yet, or is no entity. */
export function entityIdentity(value: object): unknown[] | undefined {
  const wrapped = isEntityOrRef(value) ? helper(Reference.unwrapReference(value) as object) : undefined;
  if (!wrapped?.hasPrimaryKey()) return undefined;
  const { root } = wrapped.__meta;
  // Whether an entity knows its schema depends on how it was loaded, so the schema counts only for a wildcard entity.
  const schema = root.schema === '*' ? wrapped.getSchema() : undefined;
  return [root.className, schema, wrapped.getPrimaryKeys(true)?.map(normalizeKeyPart)];
}

/**
 * Gives the key of any call. Undefined if an argument is an entity with no primary key yet, as nothing tells it from
 * other new entities. Throws if an argument cannot be a key.
 */
export function callKeyOf({ self, args }: FunctionCall, entity: string): CallKey | undefined {
  const own = self ? undefined : simpleCallKey(args);
  if (own !== undefined) return own;
  let unsaved = false;
  const identify = (value: object) => {
    const identity = entityIdentity(value);
    unsaved ||= !identity && isEntityOrRef(value);
    return identity ?? (isEntityOrRef(value) ? null : undefined);
  };
  const key = structuralKey([self, args], identify);
  if (typeof key === 'string') return unsaved ? undefined : key;
  const message = `A derived value got the argument ${showValue(key.value)}, which cannot be a key. Pass entities, primitives, Dates, Buffers, or arrays, plain objects, Maps and Sets of those.`;
  throw codedTypeError('INVALID_KEY', message, { entity, value: key.value });
}

/** Makes '42' and 42 the same key, since a reference made from a URL has text where a loaded entity has a number. */
const normalizeKeyPart = (part: unknown) => (typeof part === 'object' ? part : String(part));
