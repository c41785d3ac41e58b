// Handles raw SQL fragments, which MikroORM's `raw()` makes, in conditions and orders. Two things make that hard:
// - MikroORM writes a path into a JSON column as a raw fragment too, and those must be told from the user's SQL.
// - Version 6 keeps each fragment that is used as a key in a global registry, until a query uses it up.
import { RawQueryFragment } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { getOrInsert } from '../base/maps.ts';
import { andThen, type MaybeAsync } from '../base/maybe-async.ts';
import { isPlainObject } from '../base/structural-key.ts';

export interface RawFragment {
  readonly sql: string;
  readonly params?: readonly unknown[];
}

export const isRawFragment = (value: unknown): value is RawFragment =>
  typeof (value as RawFragment | null)?.sql === 'string' && !isPlainObject(value);

/** Whether an object's key is a raw fragment. MikroORM 6 turns such a key into a string, and 7 into a symbol. */
export const isRawKey = (key: string | symbol) => typeof key === 'symbol' || key.startsWith('[raw]: ');

/** The fragment behind a raw key. In version 6 it is rebuilt from the key's text, and so has no parameters. */
export function fragmentOfKey(key: string | symbol): RawFragment | undefined {
  if (typeof key === 'symbol') return RawQueryFragment.getKnownFragment(key as never);
  return isRawKey(key) ? new RawQueryFragment(key.replace(/^\S+ | \(#\d+\)$/g, '')) : undefined;
}

/**
 * The SQL of the JSON paths that MikroORM has written lately. A path that has been evicted counts as the user's SQL.
 */
const jsonPaths = new LRUCache<string, true>({ maxSize: 200_000, sizeCalculation: (_, sql) => sql.length + 1 });

export function noteJsonPath(written: unknown): void {
  if (isRawFragment(written) && !written.params?.length) jsonPaths.set(written.sql, true);
}

/** Returns the SQL of a condition's key, if the key is a JSON path that MikroORM wrote. */
export function jsonPathOf(key: string | symbol): string | undefined {
  const { sql, params } = fragmentOfKey(key) ?? {};
  return sql !== undefined && !params?.length && jsonPaths.has(sql) ? sql : undefined;
}

function* keysIn(node: unknown): Iterable<string | symbol> {
  if (Array.isArray(node)) for (const item of node) yield* keysIn(item);
  if (!isPlainObject(node)) return;
  for (const key of Reflect.ownKeys(node)) {
    yield key;
    yield* keysIn(node[key as string]);
  }
}

export const isQueryBuilder = (value: object) => 'toRaw' in value || 'toSQL' in value || 'getKnexQuery' in value;

/** Whether a condition or an order contains the user's raw SQL or a query builder. */
export function hasRawSql(node: unknown): boolean {
  if (Array.isArray(node)) return node.some(hasRawSql);
  if (typeof node !== 'object' || node === null) return typeof node === 'function';
  if (!isPlainObject(node)) return isRawFragment(node) || isQueryBuilder(node);
  return Reflect.ownKeys(node).some((key) => (isRawKey(key) && !jsonPathOf(key)) || hasRawSql(node[key as string]));
}

/** Removes a fragment from the registry. Only version 6 has this method. */
const { remove } = RawQueryFragment as { remove?: (key: string) => void };

/** Frees fragments that version 6 would keep until a query used them. `fragmentOfKey` can still read their keys. */
function releaseFragments(where: unknown, shouldRelease: (key: string) => boolean): void {
  for (const key of keysIn(where))
    if (typeof key === 'string' && isRawKey(key) && shouldRelease(key)) remove?.call(RawQueryFragment, key);
}

/** Frees the JSON paths of a condition that no query will use. */
export function releaseJsonPaths(where: unknown): void {
  if (remove && jsonPaths.size > 0) releaseFragments(where, (key) => jsonPathOf(key) !== undefined);
}

/** The fragments that were taken out of version 6's registry, by the object that has their keys. */
const taken = new WeakMap<object, Map<string | symbol, RawFragment | undefined>>();

/**
 * The fragment that MikroORM registered for a key of `node`. Unlike `fragmentOfKey`, it never trusts the key's text.
 */
export function registeredFragment(node: object, key: string | symbol): RawFragment | undefined {
  if (!isRawKey(key)) return undefined;
  if (!remove) return RawQueryFragment.getKnownFragment(key as never);
  const held = getOrInsert(taken, node, () => new Map());
  return getOrInsert(held, key, () => RawQueryFragment.getKnownFragment(key as never));
}

/** Builds an object from `entries`, in which the raw keys that came from `node` still lead to their fragments. */
export function conditionPart(
  node: object,
  entries: readonly (readonly [PropertyKey, unknown])[],
): Record<PropertyKey, unknown> {
  const part = Object.fromEntries(entries);
  for (const key of Reflect.ownKeys(node)) registeredFragment(node, key);
  if (taken.has(node)) taken.set(part, new Map(taken.get(node)));
  return part;
}

/** Makes a new raw key for a fragment, which is good for one query. */
export const rawKeyFor = ({ sql, params = [] }: RawFragment) =>
  new RawQueryFragment(sql, [...params]) as unknown as symbol;

/** Makes a condition usable again after a query, which in version 6 has used up its JSON paths. */
export function withJsonPathsRenewed<T>(node: T): T {
  if (!remove || jsonPaths.size === 0) return node;
  if (Array.isArray(node)) return node.map(withJsonPathsRenewed) as T;
  if (!isPlainObject(node)) return node;
  const renewed = (key: string) => (jsonPathOf(key) ? rawKeyFor(fragmentOfKey(key) as RawFragment) : key);
  return Object.fromEntries(
    Object.entries(node).map(([key, value]) => [renewed(key), withJsonPathsRenewed(value)]),
  ) as T;
}

/** Copies a condition or an order for one query, as a query may change it, and in version 6 uses up its raw keys. */
export function copyCondition<T>(node: T): T {
  if (Array.isArray(node)) return node.map(copyCondition) as T;
  if (!isPlainObject(node)) return node;
  const entries = Reflect.ownKeys(node).map((key) => {
    const fragment = registeredFragment(node, key);
    return [fragment ? rawKeyFor(fragment) : key, copyCondition(node[key as string])];
  });
  return Object.fromEntries(entries);
}

const peek = RawQueryFragment.getKnownFragment as (key: unknown, useUp: boolean) => RawFragment | undefined;

/** Converts a condition to data that can be compared, in which each raw key is replaced by its SQL and parameters. */
export function expandRawKeys(node: unknown): unknown {
  if (Array.isArray(node)) return node.map(expandRawKeys);
  if (!isPlainObject(node)) return node;
  const expand = (key: string | symbol) => (isRawKey(key) && peek.call(RawQueryFragment, key, false)) || key;
  return new Map(Reflect.ownKeys(node).map((key) => [expand(key), expandRawKeys(node[key as string])]));
}

const serialOf = (key: string) => Number(/\(#(\d+)\)$/.exec(key)?.[1]);

/** Runs `make`, which builds a condition that no query will use, and frees the fragments that it created. */
export function withoutKeepingFragments<T>(make: () => MaybeAsync<T>): MaybeAsync<T> {
  if (!remove) return make();
  const before = serialOf(new RawQueryFragment('').toJSON());
  return andThen(make(), (where) => {
    releaseFragments(where, (key) => serialOf(key) > before);
    return where;
  });
}
