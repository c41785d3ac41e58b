import type { AutoPath, EntityManager, FindOptions, Loaded, QueryOrderMap } from '@mikro-orm/core';
import type { KeyOf, PrimaryKeyFor } from '../finder/types.ts';
import type { VersionStore } from '../freshness/store.ts';
import type { EntityHandle, KeyProperty } from '../mikro-orm/entity-types.ts';

/** An entity whose writes expire every value; with `by`, a flush expires only those of its rows' owners. */
export type Dependency = EntityHandle | { readonly entity: EntityHandle; readonly by: string };

export interface MemoOptions {
  /** Every entity that the value is made from. Pass a function if they are not defined yet. */
  dependsOn: readonly Dependency[] | (() => readonly Dependency[]);
  /** Its name in `cache.stats('derived')`. Default: its kind and first entity, as in 'memo(Post)'. */
  name?: string;
  /** Argument lists kept per schema and set of filters. Default: 10 000. */
  max?: number;
  /** Default: the shortest of the cache's and those of the cached entities in `dependsOn`. */
  ttl?: number;
  /** Default: likewise. */
  expiresIn?: number;
  /** Default: that of the first cached entity in `dependsOn`, else the cache's. */
  store?: VersionStore;
}

export interface Memo<Args extends unknown[], Value> {
  (...args: Args): Promise<Value>;
  /** The same function in this EntityManager's transaction, schema and filters. */
  using(em: EntityManager): Memo<Args, Value>;
  /** Forgets the value for these arguments, or all values, in this process. For a method, the entity comes first. */
  clear(...args: Args | [] | [entity: object, ...Args]): void;
}

export interface MemoListOptions<T, Member> extends Partial<Omit<MemoOptions, 'max'>> {
  /** The primary key breaks ties. */
  orderBy?: QueryOrderMap<T> | QueryOrderMap<T>[];
  /** The property that `has` compares. Default: the primary key. */
  member?: Member;
  /** Keys kept over all lists, per schema and set of filters. A longer list is read from SQL. Default: 100 000. */
  maxRows?: number;
}

export interface PageOptions<T, Hint extends string = never> {
  limit?: number;
  offset?: number;
  populate?: readonly AutoPath<T, Hint, '*'>[];
  strategy?: FindOptions<T>['strategy'];
}

type MemberOf<T, Member> = [Member] extends [never] ? PrimaryKeyFor<T> : T | KeyOf<T[Member & keyof T]>;

export interface MemoList<T, Args extends unknown[], Member extends KeyProperty<T> = never> {
  count(...args: Args): Promise<number>;
  /** Whether the list has this row, or a row with this value of `member`. */
  has(...args: [...Args, member: MemberOf<T, Member> | null | undefined]): Promise<boolean>;
  /** Loads a slice of the list into `em`, by primary key. */
  page<Hint extends string = never>(
    em: EntityManager,
    ...args: [...Args, options: PageOptions<T, Hint>]
  ): Promise<Loaded<T, Hint>[]>;
  using(em: EntityManager): MemoList<T, Args, Member>;
  /** Forgets the list for these arguments, or all lists, in this process. */
  clear(...args: Args | []): void;
}
