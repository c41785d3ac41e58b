import { isPlain } from '../../base/structural.ts';
import { isRawKey } from '../../mikro-orm/fragments.ts';
import type { Hint } from '../../mikro-orm/populate.ts';
import type { Read } from './read.ts';

/** `leaf` writes what is no list and no object. */
function written(node: unknown, leaf: (value: unknown) => string): string {
  if (Array.isArray(node)) return `[${[...new Set(node.map((item) => written(item, leaf)))].join(', ')}]`;
  if (!isPlain(node)) return leaf(node);
  const entries = Reflect.ownKeys(node).map(
    (key) => `${isRawKey(key) ? '?' : String(key)}: ${written(node[key as string], leaf)}`,
  );
  return entries.length > 0 ? `{ ${entries.join(', ')} }` : '{}';
}

const pathsOf = (hints: readonly Hint[] = []): string[] =>
  hints.flatMap(({ field, children }) =>
    children?.length ? pathsOf(children).map((path) => `${field}.${path}`) : field,
  );

/** A read as it could have been written, with a question mark for each value of its condition. */
export function describeRead({ meta, where, options, counting }: Read): string {
  const { orderBy, limit, offset, populate } = options;
  const shown = Object.entries({ populate: pathsOf(populate), orderBy, limit, offset })
    .map(([name, value]) => [name, written(value, (leaf) => (typeof leaf === 'string' ? `'${leaf}'` : String(leaf)))])
    .filter(([, text]) => !/^(?:[[\]{}]+|undefined|null)$/.test(text))
    .map(([name, text]) => `${name}: ${text}`);
  const more = shown.length > 0 ? `, { ${shown.join(', ')} }` : '';
  return `${counting ? 'count' : 'find'}(${meta.className}, ${written(where ?? {}, () => '?')}${more})`;
}
