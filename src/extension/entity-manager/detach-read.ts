import { copyColumnValue } from '../../base/copy.ts';
import type { RowData } from '../../base/sql-types.ts';
import { isPlainObject } from '../../base/structural-key.ts';
import { forkForReplay } from '../verification/read-replay.ts';
import type { DriverRead } from './driver-read.ts';
import type { ReadOptions } from './read-options.ts';

/** The options that MikroORM or the caller may change once the read has returned. */
const MUTABLE_OPTIONS = /^(?:orderBy|_?populate.*|fields|exclude|filters|flags|unionWhere|before|after)$/;

/** Deep-copies a condition or an option, keeping the hidden `__strict` property with which MikroORM marks filters. */
export function copyOption<T>(node: T): T {
  if (typeof node !== 'object' || node === null) return node;
  if (Array.isArray(node)) return node.map(copyOption) as T;
  if (!isPlainObject(node)) return (node instanceof Date || Buffer.isBuffer(node) ? copyColumnValue(node) : node) as T;
  const copy: RowData = { ...node };
  for (const name in copy) copy[name] = copyOption(copy[name]);
  const strict = '__strict' in node && Object.getOwnPropertyDescriptor(node, '__strict');
  return (strict ? Object.defineProperty(copy, '__strict', strict) : copy) as T;
}

/** Copies a read so that it can be replayed outside the caller's transaction, whatever the caller changes later. */
export function detachRead(read: DriverRead): DriverRead {
  const options: RowData = { ...read.options, em: forkForReplay(read.options.em), ctx: undefined, signal: undefined };
  for (const name in options)
    if (options[name] && MUTABLE_OPTIONS.test(name)) options[name] = copyOption(options[name]);
  return { ...read, where: copyOption(read.where), options: options as unknown as ReadOptions, root: undefined };
}
