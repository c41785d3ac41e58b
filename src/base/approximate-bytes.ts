// Estimates the heap that rows take, for the caches that are bounded in bytes.
import { isPlainObject } from './structural-key.ts';

/** The depth, below a list and its row, at which a value is a column's. */
const COLUMN_DEPTH = 2;
const MAX_DEPTH = 100;

/** Infinite for a value that cannot be copied: one that is nested too deeply, or whose class hides its state. */
export function approximateBytes(value: unknown, depth = 0): number {
  if (typeof value === 'string' || value instanceof Uint8Array) return 16 + value.length;
  if (typeof value !== 'object' || value === null) return 8;
  if (depth > MAX_DEPTH) return Infinity;
  const items = Object.values(value);
  const isList = Array.isArray(value);
  if (items.length === 0 && !isList && !isPlainObject(value) && !(value instanceof Date)) return Infinity;
  // Rows share their keys, but those inside a JSON value are data.
  const keys = depth >= COLUMN_DEPTH && !isList ? Object.keys(value).join('').length : 0;
  return items.reduce((sum: number, item) => sum + approximateBytes(item, depth + 1), 32 + keys);
}
