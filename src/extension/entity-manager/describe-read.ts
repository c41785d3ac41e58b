import { isPlainObject } from '../../base/structural-key.ts';
import type { PopulateHint } from '../../mikro-orm/populate-hints.ts';
import { isRawKey } from '../../mikro-orm/raw-fragments.ts';
import type { DriverRead } from './driver-read.ts';

/** Formats nested objects and arrays as source text. `leaf` formats every other value. */
function formatNode(node: unknown, leaf: (value: unknown) => string): string {
  if (Array.isArray(node)) return `[${[...new Set(node.map((item) => formatNode(item, leaf)))].join(', ')}]`;
  if (!isPlainObject(node)) return leaf(node);
  const entries = Reflect.ownKeys(node).map(
    (key) => `${isRawKey(key) ? '?' : String(key)}: ${formatNode(node[key as string], leaf)}`,
  );
  return entries.length > 0 ? `{ ${entries.join(', ')} }` : '{}';
}

const populatePaths = (hints: readonly PopulateHint[] = []): string[] =>
  hints.flatMap(({ field, children }) =>
    children?.length ? populatePaths(children).map((path) => `${field}.${path}`) : field,
  );

/** Describes a read for a mismatch report. Each value in the condition becomes `?`, so that no data is logged. */
export function describeRead({ meta, where, options, counting }: DriverRead): string {
  const { orderBy, limit, offset, populate } = options;
  const shown = Object.entries({ populate: populatePaths(populate), orderBy, limit, offset })
    .map(([name, value]) => [
      name,
      formatNode(value, (leaf) => (typeof leaf === 'string' ? `'${leaf}'` : String(leaf))),
    ])
    .filter(([, text]) => !/^(?:[[\]{}]+|undefined|null)$/.test(text))
    .map(([name, text]) => `${name}: ${text}`);
  const more = shown.length > 0 ? `, { ${shown.join(', ')} }` : '';
  return `${counting ? 'count' : 'find'}(${meta.className}, ${formatNode(where ?? {}, () => '?')}${more})`;
}
