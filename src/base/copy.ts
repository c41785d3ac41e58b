import type { RowData } from './sql-types.ts';
import { isPlainObject } from './structural-key.ts';

/** Deals with an instance of a class that `copyValue` does not know. */
type InstanceCopier = (value: object) => unknown;

const keep: InstanceCopier = (value) => value;

/** A deep copy of the built-in mutable types. */
export function copyValue(value: unknown, other: InstanceCopier = keep): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (value instanceof Date) return new Date(value.getTime());
  if (Array.isArray(value)) return value.map((item) => copyValue(item, other));
  if (isPlainObject(value)) return copyProperties({ ...value }, other);
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (ArrayBuffer.isView(value)) return structuredClone(value);
  if (value instanceof Set) return new Set(Array.from(value, (item) => copyValue(item, other)));
  if (value instanceof Map) return new Map(Array.from(value, ([key, item]) => [key, copyValue(item, other)]));
  return other(value);
}

function copyProperties(target: RowData, other: InstanceCopier): RowData {
  for (const name in target) {
    const value = target[name];
    if (typeof value === 'object' && value !== null) target[name] = copyValue(value, other);
  }
  return target;
}

/** Drivers return a few plain classes, such as intervals. */
const cloneInstance: InstanceCopier = (value) =>
  Object.setPrototypeOf(copyProperties({ ...value }, cloneInstance), Object.getPrototypeOf(value));

export const copyColumnValue = (value: unknown) => copyValue(value, cloneInstance);

/** MikroORM keeps and changes the rows that it is given, so it only ever gets copies. */
export function copyRowData(data: RowData): RowData {
  return copyProperties({ ...data }, cloneInstance);
}
