// Writes a condition, an order or an option as text, by which a repeated read is recognised. It runs for every read,
// so it knows only the everyday values. Unlike `structuralKey`, it keeps the order of keys, which an order depends on.
import { Utils } from '@mikro-orm/core';
import { isPlainObject } from '../base/structural-key.ts';
import { metaOf, unwrapReference } from './entity.ts';
import { targetKeysOf } from './metadata.ts';
import { isRawKey } from './raw-fragments.ts';

const MAX_DEPTH = 16;
const MAX_LENGTH = 4000;

/** Text that is equal only for values that mean the same to MikroORM. Undefined if the value is unusual or large. */
export function conditionKey(value: unknown, depth = 0): string | undefined {
  switch (typeof value) {
    case 'string':
      // The length comes first, so that no text can pass for the end of its value.
      return value.length > MAX_LENGTH ? undefined : `${value.length}"${value}`;
    case 'number':
      return Object.is(value, -0) ? '-0,' : `${value},`;
    case 'bigint':
      return `${value}n`;
    case 'boolean':
      return value ? 't' : 'f';
    case 'undefined':
      return 'u';
    case 'object':
      if (value === null) return 'z';
      return depth > MAX_DEPTH ? undefined : objectKey(value, depth + 1);
    default:
      return undefined;
  }
}

function objectKey(value: object, depth: number): string | undefined {
  const prototype = Object.getPrototypeOf(value);
  if (prototype === Array.prototype) return listKey(value as unknown[], depth);
  if (prototype === Date.prototype) return `d${(value as Date).getTime()},`;
  if (prototype === Object.prototype) return entriesKey(value as Record<string, unknown>, depth);
  if (Utils.isEntity(value, true)) return entityKey(unwrapReference(value));
  return isPlainObject(value) ? entriesKey(value, depth) : undefined;
}

function listKey(items: readonly unknown[], depth: number): string | undefined {
  let key = '[';
  for (let i = 0; i < items.length; i++) {
    const item = conditionKey(items[i], depth);
    if (item === undefined || key.length > MAX_LENGTH) return undefined;
    key += item;
  }
  return `${key}]`;
}

function entriesKey(object: Record<string, unknown>, depth: number): string | undefined {
  // MikroORM marks the condition of a strict filter with a hidden property.
  let key = object.__strict ? '!{' : '{';
  for (const name in object) {
    const item = conditionKey(object[name], depth);
    if (item === undefined || key.length > MAX_LENGTH || isRawKey(name)) return undefined;
    key += `${name.length}:${name}${item}`;
  }
  return Object.getOwnPropertySymbols(object).length > 0 ? undefined : `${key}}`;
}

/** In a condition, an entity stands for its primary key, unless a relation refers to it by another key. */
function entityKey(entity: Record<string, unknown>): string | undefined {
  const meta = metaOf(entity);
  const key = meta.primaryKeys.length === 1 ? entity[meta.primaryKeys[0]] : undefined;
  if (key === undefined || typeof key === 'object' || targetKeysOf(meta).length > 0) return undefined;
  const text = conditionKey(key);
  return text && `<${meta.className}>${text}`;
}
