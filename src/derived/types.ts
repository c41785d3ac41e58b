import type { AutoPath, EntityManager, FindOptions, Loaded, QueryOrderMap } from '@mikro-orm/core';
import type { KeyOf, PrimaryKeyFor } from '../finder/types.ts';
import type { VersionStore } from '../freshness/store.ts';
import type { EntityHandle, KeyProperty } from '../mikro-orm/entity-types.ts';

/**
 * An entity that a derived value is made from. A write to its table expires all the values. With `{ entity, by }`,
 * where `by` is the property that names a row's owner, a flush expires only the values of the owners whose rows it
 * changed.
 */
export type Dependency = EntityHandle | { readonly entity: EntityHandle; readonly by: string };

/** The options of `memo`. */
export interface MemoOptions {
  /** Every entity that the value is made from. Pass a function that returns them if they are not defined yet. */
  dependsOn: readonly Dependency[] | (() => readonly Dependency[]);
  /** The function's name in `cache.stats('derived')`. Default: its kind and its first entity, as in 'memo(Post)'. */
  name?: string;
  /** How many argument lists are cached, for each schema and set of filters. Default: 10 000. */
  max?: number;
  /**
   * How many milliseconds may pass before the tables are checked for other processes' writes. Default: the shortest
   * `ttl` among the cache and the cached entities in `dependsOn`.
   */
  ttl?: number;
  /** How many milliseconds a value is kept at most, even if no change is seen. Default: the shortest, as for `ttl`. */
  expiresIn?: number;
  /**
   * The store that tells when the tables have changed. Default: that of the first cached entity in `dependsOn`, or else
   * the cache's.
   */
  store?: VersionStore;
}

/** A cached function, as `memo` returns it. */
export interface Memo<Args extends unknown[], Value> {
  /**
   * Gives the value for these arguments, and computes it if it is not cached. Concurrent calls share one computation.
   *
   * @example
   * ```ts
   * import { memo } from 'mikro-orm-finder-cache/derived';
   *
   * const postCount = memo({ dependsOn: [Post] }, (em, category: number) => em.count(Post, { category }));
   * const count = await postCount(1);
   * ```
   */
  (...args: Args): Promise<Value>;
  /**
   * Gives the same function, bound to this EntityManager's transaction, schema and filters.
   *
   * @example
   * ```ts
   * import { memo } from 'mikro-orm-finder-cache/derived';
   *
   * const postCount = memo({ dependsOn: [Post] }, (em, category: number) => em.count(Post, { category }));
   * await em.transactional((inner) => postCount.using(inner)(1));
   * ```
   */
  using(em: EntityManager): Memo<Args, Value>;
  /**
   * Forgets the value for these arguments, or all values if there are none, in this process only. If the memo is an
   * entity's method, pass the entity first.
   *
   * @example
   * ```ts
   * import { memo } from 'mikro-orm-finder-cache/derived';
   *
   * const postCount = memo({ dependsOn: [Post] }, (em, category: number) => em.count(Post, { category }));
   * postCount.clear(1); // one category's value
   * postCount.clear(); // all values
   * ```
   */
  clear(...args: Args | [] | [entity: object, ...Args]): void;
}

/** The options of `memoList`. `dependsOn` need not name the list's own entity, or those that `orderBy` joins. */
export interface MemoListOptions<T, Member> extends Partial<Omit<MemoOptions, 'max'>> {
  /** The order of the list, with ties broken by primary key. Default: the entity's `orderBy`, if it has one. */
  orderBy?: QueryOrderMap<T> | QueryOrderMap<T>[];
  /** The property that `has` compares. Default: the primary key. */
  member?: Member;
  /**
   * How many keys are cached over all lists, for each schema and set of filters. A longer list is read from SQL.
   * Default: 100 000.
   */
  maxRows?: number;
}

/** The options of `MemoList.page`. */
export interface PageOptions<T, Hint extends string = never> {
  /** The most rows to load. Default: the rest of the list. */
  limit?: number;
  /** How many rows of the list to skip. Default: 0. */
  offset?: number;
  /** The relations to load with the rows, as in `em.find`. */
  populate?: readonly AutoPath<T, Hint, '*'>[];
  /** How to load those relations, as in `em.find`. Default: the ORM's `loadStrategy`. */
  strategy?: FindOptions<T>['strategy'];
}

type TargetOf<V> = V extends { unwrap(): infer Target } ? Target : V extends object ? V : never;

/** A polymorphic relation, whose target is a union, also takes a tuple of the type and the key. */
type TypeAndKey<Target, All = Target> = Target extends unknown
  ? [All] extends [Target]
    ? never
    : readonly [type: string, ...key: unknown[]]
  : never;

type MemberOf<T, Member> = [Member] extends [never]
  ? PrimaryKeyFor<T>
  : T | KeyOf<T[Member & keyof T]> | TypeAndKey<TargetOf<T[Member & keyof T]>>;

/** Cached lists of rows, one for each list of arguments, as `memoList` returns them. */
export interface MemoList<T, Args extends unknown[], Member extends KeyProperty<T> = never> {
  /**
   * Counts the rows of the list for these arguments. Once the list is cached, this sends no SQL.
   *
   * @example
   * ```ts
   * import { memoList } from 'mikro-orm-finder-cache/derived';
   *
   * const likes = memoList(Like, (user: User) => ({ user }));
   * const total = await likes.count(user);
   * ```
   */
  count(...args: Args): Promise<number>;
  /**
   * Whether the list has a row. The last argument is that row, or its value of the `member` property, which is the
   * primary key by default. For a polymorphic relation, that value is an entity, a `Ref`, or `[type, key]`.
   *
   * @example
   * ```ts
   * import { memoList } from 'mikro-orm-finder-cache/derived';
   *
   * const likes = memoList(Like, (user: User) => ({ user }), { member: 'movie' });
   * const liked = await likes.has(user, movie);
   * ```
   */
  has(...args: [...Args, member: MemberOf<T, Member> | null | undefined]): Promise<boolean>;
  /**
   * Loads a slice of the list into `em` by primary key, as managed entities. A row that no longer meets the condition
   * is left out, so a page can be short.
   *
   * @example
   * ```ts
   * import { memoList } from 'mikro-orm-finder-cache/derived';
   *
   * const likes = memoList(Like, (user: User) => ({ user }));
   * const third = await likes.page(em, user, { limit: 20, offset: 40, populate: ['movie'] });
   * ```
   */
  page<Hint extends string = never>(
    em: EntityManager,
    ...args: [...Args, options: PageOptions<T, Hint>]
  ): Promise<Loaded<T, Hint>[]>;
  /**
   * Gives the same lists, bound to this EntityManager's transaction, schema and filters.
   *
   * @example
   * ```ts
   * import { memoList } from 'mikro-orm-finder-cache/derived';
   *
   * const likes = memoList(Like, (user: User) => ({ user }));
   * await em.transactional((inner) => likes.using(inner).count(user));
   * ```
   */
  using(em: EntityManager): MemoList<T, Args, Member>;
  /**
   * Forgets the list for these arguments, or all lists if there are none, in this process only.
   *
   * @example
   * ```ts
   * import { memoList } from 'mikro-orm-finder-cache/derived';
   *
   * const likes = memoList(Like, (user: User) => ({ user }));
   * likes.clear(user); // one user's list
   * likes.clear(); // all lists
   * ```
   */
  clear(...args: Args | []): void;
}
