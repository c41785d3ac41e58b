// Deep copies of rows and values, so that a caller can change its copy without changing the cache.
import type { RowData } from './sql-types.ts';
import { isPlainObject } from './structural-key.ts';

/** Copies an instance of a class that `copyValue` does not know. */
type InstanceCopier = (value: object) => unknown;

const keep: InstanceCopier = (value) => value;

/** Deeply copies plain objects, arrays and the built-in mutable types. Other objects go to `copyInstance`. */
export function copyValue(value: unknown, copyInstance: InstanceCopier = keep): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (value instanceof Date) return new Date(value.getTime());
  if (Array.isArray(value)) return value.map((item) => copyValue(item, copyInstance));
  if (isPlainObject(value)) return copyProperties({ ...value }, copyInstance);
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (ArrayBuffer.isView(value)) return structuredClone(value);
  if (value instanceof Set) return new Set(Array.from(value, (item) => copyValue(item, copyInstance)));
  if (value instanceof Map) return new Map(Array.from(value, ([key, item]) => [key, copyValue(item, copyInstance)]));
  return copyInstance(value);
}

function copyProperties(target: RowData, copyInstance: InstanceCopier): RowData {
  for (const name in target) {
    const value = target[name];
    if (typeof value === 'object' && value !== null) target[name] = copyValue(value, copyInstance);
  }
  return target;
}

/** Copies the own properties and keeps the prototype. Drivers return a few such simple classes, as for intervals. */
const cloneInstance: InstanceCopier = (value) =>
  Object.setPrototypeOf(copyProperties({ ...value }, cloneInstance), Object.getPrototypeOf(value));

export const copyColumnValue = (value: unknown) => copyValue(value, cloneInstance);

/** Copies a cached row. MikroORM keeps and changes the rows that it is given, so it must only ever get copies. */
export function copyRowData(data: RowData): RowData {
  return copyProperties({ ...data }, cloneInstance);
}
