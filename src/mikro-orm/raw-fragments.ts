// Raw SQL in a condition. MikroORM writes a path into JSON as raw SQL too, and that must be told from the user's.
import { RawQueryFragment } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { andThen, type MaybeAsync } from '../base/maybe-async.ts';
import { isPlainObject } from '../base/structural-key.ts';

export interface RawFragment {
  readonly sql: string;
  readonly params?: readonly unknown[];
}

export const isRawFragment = (value: unknown): value is RawFragment =>
  typeof (value as RawFragment | null)?.sql === 'string' && !isPlainObject(value);

/** MikroORM 6 turns a fragment into a string, and 7 into a symbol. */
export const isRawKey = (key: string | symbol) => typeof key === 'symbol' || key.startsWith('[raw]: ');

export function fragmentOfKey(key: string | symbol): RawFragment | undefined {
  if (typeof key === 'symbol') return RawQueryFragment.getKnownFragment(key as never);
  return isRawKey(key) ? new RawQueryFragment(key.replace(/^\S+ | \(#\d+\)$/g, '')) : undefined;
}

/** The latest that MikroORM has written. One that has been forgotten counts as the user's. */
const jsonPaths = new LRUCache<string, true>({ maxSize: 200_000, sizeCalculation: (_, sql) => sql.length + 1 });

export function noteJsonPath(written: unknown): void {
  if (isRawFragment(written) && !written.params?.length) jsonPaths.set(written.sql, true);
}

/** The SQL of a key in a condition, if it is a path into JSON. */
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

/** Whether a condition or an order has the user's SQL in it, or a query builder's. */
export function hasRawSql(node: unknown): boolean {
  if (Array.isArray(node)) return node.some(hasRawSql);
  if (typeof node !== 'object' || node === null) return typeof node === 'function';
  if (!isPlainObject(node)) return isRawFragment(node) || isQueryBuilder(node);
  return Reflect.ownKeys(node).some((key) => (isRawKey(key) && !jsonPathOf(key)) || hasRawSql(node[key as string]));
}

const { remove } = RawQueryFragment as { remove?: (key: string) => void };

/** Version 6 holds on to each fragment until a query has used it. Its key alone still tells its SQL. */
function releaseFragments(where: unknown, isSpent: (key: string) => boolean): void {
  for (const key of keysIn(where))
    if (typeof key === 'string' && isRawKey(key) && isSpent(key)) remove?.call(RawQueryFragment, key);
}

/** For a condition that no query will use. */
export function releaseJsonPaths(where: unknown): void {
  if (remove && jsonPaths.size > 0) releaseFragments(where, (key) => jsonPathOf(key) !== undefined);
}

/** The fragments that were taken from version 6, by the object that has their keys. */
const taken = new WeakMap<object, Map<string, RawFragment | undefined>>();

/** The fragment that a key of `node` stands for. Unlike `fragmentIn`, it is never made from the key's own text. */
export function registeredFragment(node: object, key: string | symbol): RawFragment | undefined {
  if (!isRawKey(key)) return undefined;
  if (!remove) return RawQueryFragment.getKnownFragment(key as never);
  const held = taken.get(node) ?? new Map();
  taken.set(node, held);
  if (!held.has(key)) held.set(key, RawQueryFragment.getKnownFragment(key as never));
  return held.get(key);
}

/** An object with these entries, among which the raw keys of `node` keep their meaning. */
export function conditionPart(
  node: object,
  entries: readonly (readonly [PropertyKey, unknown])[],
): Record<PropertyKey, unknown> {
  const part = Object.fromEntries(entries);
  for (const key of Reflect.ownKeys(node)) registeredFragment(node, key);
  if (taken.has(node)) taken.set(part, new Map(taken.get(node)));
  return part;
}

/** A key for a condition or an order, for one query. */
export const rawKeyFor = ({ sql, params = [] }: RawFragment) =>
  new RawQueryFragment(sql, [...params]) as unknown as symbol;

/** For a condition that a query has used already, which in version 6 has used up its paths into JSON. */
export function withJsonPathsRenewed<T>(node: T): T {
  if (!remove || jsonPaths.size === 0) return node;
  if (Array.isArray(node)) return node.map(withJsonPathsRenewed) as T;
  if (!isPlainObject(node)) return node;
  const renewed = (key: string) => (jsonPathOf(key) ? rawKeyFor(fragmentOfKey(key) as RawFragment) : key);
  return Object.fromEntries(
    Object.entries(node).map(([key, value]) => [renewed(key), withJsonPathsRenewed(value)]),
  ) as T;
}

/** A condition or an order for one query, which may change it, and in version 6 uses up its raw keys. */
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

/** A condition as plain data, with each raw key's SQL and values in the key's place. */
export function expandRawKeys(node: unknown): unknown {
  if (Array.isArray(node)) return node.map(expandRawKeys);
  if (!isPlainObject(node)) return node;
  const spelt = (key: string | symbol) => (isRawKey(key) && peek.call(RawQueryFragment, key, false)) || key;
  return new Map(Reflect.ownKeys(node).map((key) => [spelt(key), expandRawKeys(node[key as string])]));
}

const serialOf = (key: string) => Number(/\(#(\d+)\)$/.exec(key)?.[1]);

/** Runs `make`, whose condition no query will use, and lets go of the fragments that it has made. */
export function withoutKeepingFragments<T>(make: () => MaybeAsync<T>): MaybeAsync<T> {
  if (!remove) return make();
  const before = serialOf(new RawQueryFragment('').toJSON());
  return andThen(make(), (where) => {
    releaseFragments(where, (key) => serialOf(key) > before);
    return where;
  });
}
