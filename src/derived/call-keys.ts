import { helper, Reference, Utils } from '@mikro-orm/core';
import { codedTypeError, showValue } from '../base/errors.ts';
import { structuralKey } from '../base/structural-key.ts';
import { metaOf } from '../mikro-orm/entity.ts';

/** One call of a derived function. */
export interface FunctionCall {
  /** The entity whose method it is. */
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

/** The key of no argument, or of a lone one that can be its own. Every other key starts with a bracket. */
export function simpleCallKey(args: readonly unknown[]): CallKey | undefined {
  if (args.length !== 1) return args.length === 0 ? NO_ARGUMENTS : undefined;
  const value = args[0];
  if (typeof value === 'string') return value[0] === '[' ? undefined : value;
  return typeof value === 'number' && !Object.is(value, -0) ? value : undefined;
}

/** What tells an entity from all others; undefined for any other object, and before it has a primary key. */
export function entityIdentity(value: object): unknown[] | undefined {
  const wrapped = isEntityOrRef(value) ? helper(Reference.unwrapReference(value) as object) : undefined;
  if (!wrapped?.hasPrimaryKey()) return undefined;
  const { root } = wrapped.__meta;
  // Outside a wildcard schema, an entity names its schema or not by how it was loaded.
  const schema = root.schema === '*' ? wrapped.getSchema() : undefined;
  return [root.className, schema, wrapped.getPrimaryKeys(true)?.map(normalizeKeyPart)];
}

/** Undefined if an entity has no primary key yet, so that nothing tells it from another. */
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

/** A reference made from a URL has '42' where the loaded entity has 42. */
const normalizeKeyPart = (part: unknown) => (typeof part === 'object' ? part : String(part));
