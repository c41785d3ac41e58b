import type { EntityManager, Primary, Reference } from '@mikro-orm/core';
import type { AnyCollection, KeyProperty, Method } from '../mikro-orm/entity-types.ts';

type Primitive = string | number | bigint | boolean | symbol | null | undefined;
type AnyReference = Pick<Reference<object>, 'isInitialized'> & { unwrap(): unknown };

/** Unlike `readonly T[]`, this is assignable to `T[]`, so a row stays assignable to its entity type. */
export interface FrozenArray<T> extends Array<T> {
  readonly [index: number]: T;
  readonly length: number;
  push(this: never, ...items: T[]): number;
  pop(this: never): T | undefined;
  shift(this: never): T | undefined;
  unshift(this: never, ...items: T[]): number;
  splice(this: never, start: number, count?: number, ...items: T[]): T[];
  sort(this: never, compare?: (a: T, b: T) => number): this;
  reverse(this: never): T[];
  fill(this: never, value: T, start?: number, end?: number): this;
  copyWithin(this: never, target: number, start: number, end?: number): this;
}

type FrozenValue<V> = V extends Primitive | Method | Date | Uint8Array | AnyCollection | AnyReference
  ? V
  : V extends (infer Item)[]
    ? number extends V['length']
      ? FrozenArray<FrozenValue<Item>>
      : V
    : V extends object
      ? Row<V>
      : V;

/**
 * A shared row: the entity, deeply read-only. A class with private members keeps its own type,
 * as no other type could be assigned to its relations; it is frozen all the same.
 */
export type Row<T> = { [K in keyof T]: T[K] } extends T ? { readonly [K in keyof T]: FrozenValue<T[K]> } : T;

type ScalarKey<V> = V extends boolean
  ? boolean | 'true' | 'false'
  : V extends number | bigint
    ? number | bigint | string
    : V extends string
      ? string extends `${V}`
        ? string
        : V extends `${infer Literal}`
          ? Literal
          : string
      : V extends Date
        ? Date | string
        : V extends readonly unknown[]
          ? { readonly [I in keyof V]: KeyOf<V[I]> }
          : V;

/** What a finder accepts for a property of type `V`: the value, or the text that a URL carries for it. */
export type KeyOf<V> = V extends Primitive | Date | Uint8Array | readonly unknown[]
  ? ScalarKey<V>
  : V extends { unwrap(): infer Target }
    ? V | Target | ScalarKey<Primary<Target>>
    : V | { unwrap(): V } | ScalarKey<Primary<V>>;

type Part<T, K> = K extends keyof T ? KeyOf<T[K]> | null | undefined : never;

/** The key for one property, or for several as a tuple or an object. */
export type KeyFor<T, By> = By extends readonly unknown[]
  ? { readonly [I in keyof By]: Part<T, By[I]> } | { readonly [K in By[number] & string]: Part<T, K> }
  : Part<T, By>;

export type PrimaryKeyFor<T> =
  | ScalarKey<Primary<T>>
  | (Primary<T> extends Primitive | Date ? never : { readonly [K in KeyProperty<T>]?: Part<T, K> })
  | Row<T>
  | { unwrap(): T };

export type NamedKey<T, Definition> = Definition extends { by: infer By }
  ? KeyFor<T, By>
  : Definition extends { index: (row: never) => infer Key }
    ? Key
    : never;

export type FindersOf<Options> = Options extends { finders: infer Finders } ? Finders : Record<never, never>;

/** The paths that a table's `populate` names; `string` where it has none, or the compiler cannot tell. */
export type PopulateOf<Options> = Options extends { populate: readonly (infer Path extends string)[] } ? Path : string;

type FirstOf<Paths> = Paths extends `${infer Name}.${string}` ? Name : Paths;
type Below<Paths, Name> = Paths extends `${Name & string}.${infer Rest}` ? Rest : never;

type LoadedValue<V, Paths> = V extends AnyReference & { unwrap(): infer Target }
  ? V & { readonly $: FrozenValue<WithLoaded<Target, Paths>>; get(): FrozenValue<WithLoaded<Target, Paths>> }
  : WithLoaded<V, Paths>;

/** Not MikroORM's `Loaded`, whose private symbols would keep a row's type out of declaration files. */
type WithLoaded<T, Paths> = [Paths] extends [never]
  ? T
  : T extends object
    ? T & { [K in keyof T as K & FirstOf<Paths>]: LoadedValue<T[K], Below<Paths, K>> }
    : T;

/** A row in which the references on these paths have `$` and `get()`. */
export type RowWith<T, Paths extends string> = Row<string extends Paths ? T : WithLoaded<T, Paths>>;

export type NamedFindersOf<E> = E extends { finderCache: { readonly '~named'?: infer Named } }
  ? Named
  : Record<never, never>;

/** A table at one version. It never changes and never expires. */
export interface Snapshot<T, Key, Paths extends string = string> {
  get(key: Key | null | undefined): RowWith<T, Paths> | undefined;
  has(key: Key | null | undefined): boolean;
  /** The number of rows. */
  readonly size: number;
  readonly rows: readonly RowWith<T, Paths>[];
  /** Opaque. Undefined if the rows came straight from SQL or the store could not be reached. */
  readonly version: string | undefined;
}

/** `Paths` are those that the table populates. */
export interface Finder<T, Key, Paths extends string = string> {
  /** The row with this key, or null. Two rows for one key is an error. */
  find(key: Key | null | undefined): Promise<RowWith<T, Paths> | null>;
  /** The row with this key, or MikroORM's `NotFoundError`. */
  findOrFail(key: Key | null | undefined): Promise<RowWith<T, Paths>>;
  /** One result per key, in order, with one query for all the misses. */
  findMany(keys: Iterable<Key | null | undefined>): Promise<(RowWith<T, Paths> | null)[]>;
  /** Every row with this key. */
  findAll(key: Key | null | undefined): Promise<readonly RowWith<T, Paths>[]>;
  /** Every row, in `orderBy` order. */
  all(): Promise<readonly RowWith<T, Paths>[]>;
  /** The row, if memory can vouch for it now. */
  peek(key: Key | null | undefined): RowWith<T, Paths> | undefined;
  snapshot(): Promise<Snapshot<T, Key, Paths>>;
  /** Loads the table, unless it is loaded and within its bound. */
  load(): Promise<void>;
  /** Whether the table is in memory. */
  readonly loaded: boolean;
  /** Expires the table in every process. */
  invalidate(): Promise<void>;
  /** The same finder in this EntityManager's transaction, schema and filters. */
  using(em: EntityManager): Finder<T, Key, Paths>;
}

/** The type of `static finderCache = finderCache()`. The class that it is called on supplies the entity type. */
export interface StaticFinders<Named = Record<never, never>, Paths extends string = string> {
  /** Exists in the type only. */
  readonly '~named'?: Named;
  /** Exists in the type only. */
  readonly '~populate'?: Paths;
  <T>(this: { prototype: T }): Finder<T, PrimaryKeyFor<T>, Paths>;
  <T, N extends keyof Named>(this: { prototype: T }, name: N): Finder<T, NamedKey<T, Named[N]>, Paths>;
  <T, const By extends KeyProperty<T> | readonly KeyProperty<T>[]>(
    this: { prototype: T },
    by: By,
  ): Finder<T, KeyFor<T, By>, Paths>;
}

/** The type of `cached(schema).finderCache`. */
export interface SchemaFinders<T, Named = Record<never, never>, Paths extends string = string> {
  /** Exists in the type only. */
  readonly '~named'?: Named;
  /** Exists in the type only. */
  readonly '~populate'?: Paths;
  (): Finder<T, PrimaryKeyFor<T>, Paths>;
  <N extends keyof Named>(name: N): Finder<T, NamedKey<T, Named[N]>, Paths>;
  <const By extends KeyProperty<T> | readonly KeyProperty<T>[]>(by: By): Finder<T, KeyFor<T, By>, Paths>;
}

type Matching<Declared, E> = Declared extends readonly [infer Entity, infer Options]
  ? [Entity, E] extends [E, Entity]
    ? Options
    : never
  : never;

/** The options that a cache's `entities` give this entity. */
type Configured<Declared, E> = [Matching<Declared, E>] extends [never] ? unknown : Matching<Declared, E>;

type OwnPaths<E> = E extends { finderCache: { readonly '~populate'?: infer Paths extends string } } ? Paths : string;

/** The named finders of an entity, in a cache with these `entities`. */
export type NamedIn<Declared, E> = NamedFindersOf<E> & FindersOf<Configured<Declared, E>>;

/** The populated paths of an entity, in a cache with these `entities`. */
export type PathsIn<Declared, E> =
  Configured<Declared, E> extends { populate: unknown } ? PopulateOf<Configured<Declared, E>> : OwnPaths<E>;
