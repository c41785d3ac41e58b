import type { Collection, EntityManager, FilterQuery, FindOptions, Primary, Reference } from '@mikro-orm/core';
import type { AnyCollection, KeyProperty, Method } from '../mikro-orm/entity-types.ts';

export type Primitive = string | number | bigint | boolean | symbol | null | undefined;
type AnyReference = Pick<Reference<object>, 'isInitialized'> & { unwrap(): unknown };

/**
 * An array in a shared row. Changing it is a type error, but unlike `readonly T[]` it is assignable to `T[]`, so that a
 * row stays assignable to its entity type.
 */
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
 * A shared row, as finders return it: a deeply read-only instance of the entity, the same for every caller.
 *
 * A class with private members keeps its own type, as no other type could be assigned to its relations. Its rows are
 * still frozen at run time.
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

/** The keys that a finder accepts for a property of type `V`: the value itself, or its text, as from a URL. */
export type KeyOf<V> = V extends Primitive | Date | Uint8Array | readonly unknown[]
  ? ScalarKey<V>
  : V extends { unwrap(): infer Target }
    ? V | Target | ScalarKey<Primary<Target>>
    : V | { unwrap(): V } | ScalarKey<Primary<V>>;

type Part<T, K> = K extends keyof T ? KeyOf<T[K]> | null | undefined : never;

/** The key of a finder by the properties `By`: a value for one property, or a tuple or an object for several. */
export type KeyFor<T, By> = By extends readonly unknown[]
  ? { readonly [I in keyof By]: Part<T, By[I]> } | { readonly [K in By[number] & string]: Part<T, K> }
  : Part<T, By>;

/** The key of a finder by primary key: the key's value, an object of its parts, or the entity or a `Ref` to it. */
export type PrimaryKeyFor<T> =
  | ScalarKey<Primary<T>>
  | (Primary<T> extends Primitive | Date ? never : { readonly [K in KeyProperty<T>]?: Part<T, K> })
  | Row<T>
  | { unwrap(): T };

/** The key of a named finder: that of its `by` properties, or what its `index` function returns. */
export type NamedKey<T, Definition> = Definition extends { by: infer By }
  ? KeyFor<T, By>
  : Definition extends { index: (row: never) => infer Key }
    ? Key
    : never;

export type FindersOf<Options> = Options extends { finders: infer Finders } ? Finders : Record<never, never>;

/** The paths in a table's `populate` option, or `string` if it has none or the compiler cannot tell. */
export type PopulateOf<Options> = Options extends { populate: readonly (infer Path extends string)[] } ? Path : string;

type FirstOf<Paths> = Paths extends `${infer Name}.${string}` ? Name : Paths;
type Below<Paths, Name> = Paths extends `${Name & string}.${infer Rest}` ? Rest : never;

type LoadedValue<V, Paths> = V extends AnyReference & { unwrap(): infer Target }
  ? V & { readonly $: FrozenValue<WithLoaded<Target, Paths>>; get(): FrozenValue<WithLoaded<Target, Paths>> }
  : V extends AnyCollection & Iterable<infer Item>
    ? V & { readonly $: LoadedItems<V, WithLoaded<Item, Paths>>; get(): LoadedItems<V, WithLoaded<Item, Paths>> }
    : WithLoaded<V, Paths>;

type LoadedItems<V, Item> = Item extends object ? Collection<Item> & V : V;

/** Stands in for MikroORM's `Loaded`, whose private symbols would keep a row's type out of declaration files. */
type WithLoaded<T, Paths> = [Paths] extends [never]
  ? T
  : T extends object
    ? T & { [K in keyof T as K & FirstOf<Paths>]: LoadedValue<T[K], Below<Paths, K>> }
    : T;

/** A shared row in which the references on the populated `Paths` have `$` and `get()`. */
export type RowWith<T, Paths extends string> = Row<string extends Paths ? T : WithLoaded<T, Paths>>;

export type NamedFindersOf<E> = E extends { finderCache: { readonly '~named'?: infer Named } }
  ? Named
  : Record<never, never>;

/**
 * A view of a table at one version, with synchronous lookups. It never changes and never expires, so take a new one to
 * see later writes.
 *
 * @example
 * ```ts
 * const categories = await Category.finderCache('slug').snapshot();
 * const names = ['funny', 'sad'].map((slug) => categories.get(slug)?.name);
 * ```
 */
export interface Snapshot<T, Key, Paths extends string = string> {
  /**
   * Returns the row with this key, or undefined. Never asks the database. Throws if several rows have the key.
   *
   * @example
   * ```ts
   * const categories = await Category.finderCache('slug').snapshot();
   * categories.get('funny')?.name;
   * ```
   */
  get(key: Key | null | undefined): RowWith<T, Paths> | undefined;
  /**
   * Tells whether any row has this key. Never asks the database.
   *
   * @example
   * ```ts
   * const categories = await Category.finderCache('slug').snapshot();
   * const unknown = ['funny', 'nope'].filter((slug) => !categories.has(slug));
   * ```
   */
  has(key: Key | null | undefined): boolean;
  /** The number of rows. */
  readonly size: number;
  /** Every row, in the order of the table's `orderBy` option if it has one. */
  readonly rows: readonly RowWith<T, Paths>[];
  /**
   * The table's version, to be compared for equality only. Undefined if the rows came straight from SQL, or if the
   * store could not be reached.
   */
  readonly version: string | undefined;
}

/** The options of a finder's `query`, which mean what they do in `em.find`. `Hint` are the paths to populate. */
export type QueryOptions<T, Hint extends string = never> = Pick<
  FindOptions<T, Hint>,
  'orderBy' | 'limit' | 'offset' | 'populate'
>;

/**
 * Looks up the rows of a cached table by one key. It returns shared rows: read-only instances of the entity, which you
 * can assign to relations but not edit. Where memory cannot answer as SQL would, the finder sends SQL.
 *
 * `Paths` are the relations in the table's `populate` option.
 *
 * @example
 * ```ts
 * const bySlug = Category.finderCache('slug');
 * em.create(Post, { title: 'Hello', category: await bySlug.findOrFail('funny') });
 * ```
 */
export interface Finder<T, Key, Paths extends string = string> {
  /**
   * Returns the row with this key, or null. For a key that memory lacks, the database is asked once, unless the table
   * has `fallback: false`. Rejects with `DUPLICATE_KEY` if several rows have the key.
   *
   * @example
   * ```ts
   * await Category.finderCache('slug').find('funny'); // a Category, or null
   * await Category.finderCache().find('1'); // text is cast as the column would cast it
   * ```
   */
  find(key: Key | null | undefined): Promise<RowWith<T, Paths> | null>;
  /**
   * Like `find`, but rejects if there is no such row. The error comes from MikroORM's `findOneOrFailHandler`, and is a
   * `NotFoundError` by default.
   *
   * @example
   * ```ts
   * const { name } = await Category.finderCache('slug').findOrFail('funny');
   * ```
   */
  findOrFail(key: Key | null | undefined): Promise<RowWith<T, Paths>>;
  /**
   * Returns a row or null for each key, in the order of the keys. All keys that memory lacks share one query.
   *
   * @example
   * ```ts
   * await Category.finderCache('slug').findMany(['funny', 'nope']); // [Category, null]
   * ```
   */
  findMany(keys: Iterable<Key | null | undefined>): Promise<(RowWith<T, Paths> | null)[]>;
  /**
   * Returns every row with this key. Use it for a key that is not unique.
   *
   * @example
   * ```ts
   * const light = await Category.finderCache('kind').findAll('light');
   * ```
   */
  findAll(key: Key | null | undefined): Promise<readonly RowWith<T, Paths>[]>;
  /**
   * Returns every row, in the order of the table's `orderBy` option if it has one. Not available in `mode: 'rows'`.
   *
   * @example
   * ```ts
   * const names = (await Category.finderCache().all()).map((category) => category.name);
   * ```
   */
  all(): Promise<readonly RowWith<T, Paths>[]>;
  /**
   * Returns the rows that meet a condition, as `em.find` would, but as shared rows. The finder's key plays no part. The
   * table's `where` and `populate` apply, as does a named finder's `where`, and the table's `orderBy` is the default.
   *
   * @example
   * ```ts
   * await Category.finderCache().query({ slug: { $like: 'f%' } }, { orderBy: { slug: 'asc' }, limit: 10 });
   * ```
   */
  query<Hint extends string = never>(
    where?: FilterQuery<T>,
    options?: QueryOptions<T, Hint>,
  ): Promise<readonly RowWith<T, (string extends Paths ? never : Paths) | Hint>[]>;
  /**
   * Counts the rows that `query` would give for this condition.
   *
   * @example
   * ```ts
   * await Category.finderCache().count({ slug: { $like: 'f%' } });
   * ```
   */
  count(where?: FilterQuery<T>): Promise<number>;
  /**
   * Returns the row synchronously if memory has it and it is fresh. Undefined does not mean that no such row exists,
   * since `peek` never waits for a load or a query.
   *
   * @example
   * ```ts
   * const bySlug = Category.finderCache('slug');
   * const funny = bySlug.peek('funny') ?? (await bySlug.find('funny'));
   * ```
   */
  peek(key: Key | null | undefined): RowWith<T, Paths> | undefined;
  /**
   * Returns an immutable view of the table, for synchronous lookups that all see the same version. Not available in
   * `mode: 'rows'`.
   *
   * @example
   * ```ts
   * const byId = await Category.finderCache().snapshot();
   * const posts = await em.findAll(Post);
   * const names = posts.map((post) => byId.get(post.category.id)?.name);
   * ```
   */
  snapshot(): Promise<Snapshot<T, Key, Paths>>;
  /**
   * Loads the table now instead of on first use, unless it is in memory and fresh. Rejects if the load fails or finds
   * more than `maxRows` rows.
   *
   * @example
   * ```ts
   * await Category.finderCache().load();
   * ```
   */
  load(): Promise<void>;
  /** Whether the table is in memory for the caller's schema and filters. */
  readonly loaded: boolean;
  /**
   * Expires the table here, and through the store in other processes. Writes through the ORM do that by themselves, so
   * call it after a write that the cache cannot see, such as one by another client.
   *
   * @example
   * ```ts
   * await Category.finderCache().invalidate();
   * ```
   */
  invalidate(): Promise<void>;
  /**
   * Returns the same finder, bound to this EntityManager's transaction, schema and filters. An unbound finder follows
   * the current `TransactionContext` or `RequestContext`.
   *
   * @example
   * ```ts
   * const tenant = orm.em.fork({ schema: 'acme' });
   * await Category.finderCache('slug').using(tenant).find('funny');
   * ```
   */
  using(em: EntityManager): Finder<T, Key, Paths>;
}

/** The type of `static finderCache = finderCache()`. The entity type comes from the class on which it is called. */
export interface StaticFinders<Named = Record<never, never>, Paths extends string = string> {
  /** Carries the named finders for the compiler. It does not exist at run time. */
  readonly '~named'?: Named;
  /** Carries the populated paths for the compiler. It does not exist at run time. */
  readonly '~populate'?: Paths;
  /**
   * Returns the finder by primary key.
   *
   * @example
   * ```ts
   * await Category.finderCache().find(1);
   * ```
   */
  <T>(this: { prototype: T }): Finder<T, PrimaryKeyFor<T>, Paths>;
  /**
   * Returns a named finder, as defined in the table's `finders` option.
   *
   * @example
   * ```ts
   * import { finderCache } from 'mikro-orm-finder-cache';
   *
   * class Plan {
   *   static finderCache = finderCache({ finders: { free: { by: 'code', where: { price: 0 } } } });
   *
   *   code!: string;
   *   price!: number;
   * }
   *
   * await Plan.finderCache('free').find('starter');
   * ```
   */
  <T, N extends keyof Named>(this: { prototype: T }, name: N): Finder<T, NamedKey<T, Named[N]>, Paths>;
  /**
   * Returns the finder by one property, or by several together.
   *
   * @example
   * ```ts
   * await Category.finderCache('slug').find('funny');
   * await Category.finderCache(['kind', 'slug']).find({ kind: 'light', slug: 'funny' });
   * ```
   */
  <T, const By extends KeyProperty<T> | readonly KeyProperty<T>[]>(
    this: { prototype: T },
    by: By,
  ): Finder<T, KeyFor<T, By>, Paths>;
}

/** The type of the `finderCache` method that `cached()` adds to a schema. */
export interface SchemaFinders<T, Named = Record<never, never>, Paths extends string = string> {
  /** Carries the named finders for the compiler. It does not exist at run time. */
  readonly '~named'?: Named;
  /** Carries the populated paths for the compiler. It does not exist at run time. */
  readonly '~populate'?: Paths;
  /**
   * Returns the finder by primary key.
   *
   * @example
   * ```ts
   * import { defineEntity, p } from '@mikro-orm/core';
   * import { cached } from 'mikro-orm-finder-cache';
   *
   * const Country = cached(defineEntity({ name: 'Country', properties: { code: p.string().primary() } }));
   * await Country.finderCache().find('NO');
   * ```
   */
  (): Finder<T, PrimaryKeyFor<T>, Paths>;
  /**
   * Returns a named finder, as defined in the table's `finders` option.
   *
   * @example
   * ```ts
   * import { defineEntity, p } from '@mikro-orm/core';
   * import { cached } from 'mikro-orm-finder-cache';
   *
   * const schema = defineEntity({ name: 'Plan', properties: { code: p.string().primary(), price: p.integer() } });
   * const Plan = cached(schema, { finders: { free: { by: 'code', where: { price: 0 } } } });
   * await Plan.finderCache('free').find('starter');
   * ```
   */
  <N extends keyof Named>(name: N): Finder<T, NamedKey<T, Named[N]>, Paths>;
  /**
   * Returns the finder by one property, or by several together.
   *
   * @example
   * ```ts
   * import { defineEntity, p } from '@mikro-orm/core';
   * import { cached } from 'mikro-orm-finder-cache';
   *
   * const Tag = cached(defineEntity({ name: 'Tag', properties: { id: p.integer().primary(), name: p.string() } }));
   * await Tag.finderCache('name').find('news');
   * ```
   */
  <const By extends KeyProperty<T> | readonly KeyProperty<T>[]>(by: By): Finder<T, KeyFor<T, By>, Paths>;
}

type Matching<Declared, E> = Declared extends readonly [infer Entity, infer Options]
  ? [Entity, E] extends [E, Entity]
    ? Options
    : never
  : never;

/** The options that the cache's `entities` option gives the entity `E`. */
type Configured<Declared, E> = [Matching<Declared, E>] extends [never] ? unknown : Matching<Declared, E>;

export type OwnPaths<E> = E extends { finderCache: { readonly '~populate'?: infer Paths extends string } }
  ? Paths
  : string;

/** The named finders of `E`: those declared on the entity, and those in the cache's `entities` option. */
export type NamedIn<Declared, E> = NamedFindersOf<E> & FindersOf<Configured<Declared, E>>;

/** The populated paths of `E`. Those in the cache's `entities` option win over those declared on the entity. */
export type PathsIn<Declared, E> =
  Configured<Declared, E> extends { populate: unknown } ? PopulateOf<Configured<Declared, E>> : OwnPaths<E>;
