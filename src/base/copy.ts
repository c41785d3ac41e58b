import type { Data } from './sql.ts';
import { isPlain } from './structural.ts';

/** Deals with an instance of a class that `copyValue` does not know. */
type Other = (value: object) => unknown;

const keep: Other = (value) => value;

/** A deep copy of the built-in mutable types. */
export function copyValue(value: unknown, other: Other = keep): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (value instanceof Date) return new Date(value.getTime());
  if (Array.isArray(value)) return value.map((item) => copyValue(item, other));
  if (isPlain(value)) return copyProperties({ ...value }, other);
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (ArrayBuffer.isView(value)) return structuredClone(value);
  if (value instanceof Set) return new Set(Array.from(value, (item) => copyValue(item, other)));
  if (value instanceof Map) return new Map(Array.from(value, ([key, item]) => [key, copyValue(item, other)]));
  return other(value);
}

function copyProperties(target: Data, other: Other): Data {
  for (const name in target) {
    const value = target[name];
    if (typeof value === 'object' && value !== null) target[name] = copyValue(value, other);
  }
  return target;
}

/** Drivers return a few plain classes, such as intervals. */
const cloneInstance: Other = (value) =>
  Object.setPrototypeOf(copyProperties({ ...value }, cloneInstance), Object.getPrototypeOf(value));

export const copyColumn = (value: unknown) => copyValue(value, cloneInstance);

/** MikroORM keeps and changes the rows that it is given, so it only ever gets copies. */
export function copyData(data: Data): Data {
  return copyProperties({ ...data }, cloneInstance);
}
