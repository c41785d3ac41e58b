import type {
  CountOptions,
  EntityManager,
  FilterQuery,
  FindOptions,
  Loaded,
  ObjectQuery,
  QueryOrderKeysFlat,
  QueryOrderMap,
} from '@mikro-orm/core';
import type { PrimaryKeyFor } from '../finder/types.ts';
import type { CheckedPath, RowsAt, Scalar, ValueAt } from './path-types.ts';

type Fn = 'count' | 'sum' | 'min' | 'max' | 'avg' | 'sql';

/** What `sum` and `avg` accept. Only the ORM can tell if a string is a decimal, or an object a custom type's number. */
type Addable = number | bigint | string | (object & { getTime?: never });
type EndFor<F> = F extends 'sum' | 'avg'
  ? { value: Addable; collection: false }
  : F extends 'min' | 'max'
    ? { value: Scalar | object; collection: false }
    : F extends 'over'
      ? { collection: true }
      : unknown;

type PathsIn<Measure> = Measure[keyof Measure & ('count' | 'sum' | 'min' | 'max' | 'avg' | 'over')] extends infer Given
  ? Given extends readonly (infer Path)[]
    ? Path
    : Given
  : never;

type OnePath<T, Path, F, PerOwner> = [Path, F, PerOwner] extends ['*', 'count', false]
  ? '*'
  : CheckedPath<T, Path, PerOwner, EndFor<F>>;

type Paths<T, Given, F, PerOwner> = Given extends readonly unknown[]
  ? F extends 'count' | 'sum'
    ? { readonly [I in keyof Given]: OnePath<T, Given[I], F, PerOwner> }
    : never
  : OnePath<T, Given, F, PerOwner>;

/** The type of a measure's `where`, which must be valid for the rows of each of its paths. */
type WhereOn<T, Path> = (Path extends unknown ? (where: ObjectQuery<RowsAt<T, Path>>) => void : never) extends (
  where: infer All,
) => void
  ? All
  : never;

/** The type that the field `F` of a measure must have, given the measure's other fields. */
export type Field<T, Measure, F extends keyof Measure, PerOwner> = F extends 'where'
  ? PerOwner extends true
    ? WhereOn<T, PathsIn<Measure>>
    : ObjectQuery<T>
  : F extends 'default'
    ? Measure[F]
    : F extends 'distinct'
      ? 'count' extends keyof Measure
        ? boolean
        : never
      : F extends 'over'
        ? ['sql', PerOwner] extends [keyof Measure, true]
          ? Paths<T, Measure[F], F, PerOwner>
          : never
        : F extends Fn
          ? [Exclude<keyof Measure & Fn, F>] extends [never]
            ? F extends 'sql'
              ? Expression<Measure[F]>
              : Paths<T, Measure[F], F, PerOwner>
            : never
          : never;

/** Refuses a string literal as `sql`, which needs `raw()`. `string` passes, as it is the type of `raw<string>()`. */
type Expression<Given> = Given extends string ? (string extends Given ? Given : never) : Given;

type HasFunction<PerOwner> =
  | { count: unknown }
  | { sum: unknown }
  | { min: unknown }
  | { max: unknown }
  | { avg: unknown }
  | (PerOwner extends true ? { sql: unknown; over: unknown } : { sql: unknown });

/** Measures by name. `M` is inferred from what the user wrote, and each field is checked against the entity `T`. */
export type Measures<T, M, PerOwner extends boolean = true> = {
  [Name in keyof M]: {
    [F in keyof M[Name]]: M[Name][F] extends never ? M[Name][F] : NoInfer<Field<T, M[Name], F, PerOwner>>;
  };
} & Record<string, HasFunction<PerOwner> & Record<string, unknown>>;

type Widened<V> = V extends number ? number : V extends bigint ? bigint : V extends string ? string : V;
type Mutable<V> = V extends readonly (infer Item)[] ? Item[] : V;

type Found<T, Measure> = Measure extends { count: unknown }
  ? number
  : Measure extends { sql: infer Given }
    ? unknown extends Given
      ? unknown
      : Given extends { sql: string }
        ? unknown
        : Given
    : Measure extends { avg: unknown }
      ? ValueAt<T, PathsIn<Measure>> extends string
        ? string
        : number
      : Measure extends { sum: unknown }
        ? Widened<ValueAt<T, PathsIn<Measure>>>
        : ValueAt<T, PathsIn<Measure>>;

type NoRows<Measure> = Measure extends { default: infer Default extends Scalar | object | null }
  ? Mutable<Default>
  : Measure extends { count: unknown } | { sum: unknown }
    ? never
    : null;

/** The object of values that the measures `M` give for the entity `T`. */
export type ValuesOf<T, M> = { -readonly [Name in keyof M]: Found<T, M[Name]> | NoRows<M[Name]> } & {};

/** What a measure of type `V` can be compared with: such a value, or the text that a URL would carry for it. */
export type Operand<V> = V extends number | bigint
  ? number | bigint | `${number}`
  : V extends Date
    ? Date | string
    : V extends string
      ? V | number
      : V;

interface Operators<V> {
  $eq?: V | null;
  $ne?: V | null;
  $gt?: V;
  $gte?: V;
  $lt?: V;
  $lte?: V;
  $in?: readonly V[];
  $nin?: readonly V[];
  $exists?: boolean;
  $not?: Operators<V>;
}

export type Comparison<V> = V | null | readonly V[] | Operators<V>;

type MixedQuery<T, Values> = Omit<ObjectQuery<T>, '$and' | '$or' | '$not' | keyof Values> & {
  [Name in keyof Values]?: Comparison<Operand<unknown extends Values[Name] ? Scalar : NonNullable<Values[Name]>>>;
} & { $and?: MixedQuery<T, Values>[]; $or?: MixedQuery<T, Values>[]; $not?: MixedQuery<T, Values> };

type Where<T, Values> = MixedQuery<T, Values> | MixedQuery<T, Values>[] | FilterQuery<T>;
type Order<T, Values> = QueryOrderMap<T> & { [Name in keyof Values]?: QueryOrderKeysFlat };

type Options<T, Values, Hint extends string, Fields extends string, Excludes extends string> = Omit<
  FindOptions<T, Hint, Fields, Excludes>,
  'orderBy'
> & { orderBy?: Order<T, Values> | Order<T, Values>[] };

/** An owner of measures, given as an entity, a `Ref`, a shared row or a primary key. */
export type Owner<T> = T | PrimaryKeyFor<T>;

/** An entity with its measures' values. It is named so that declaration files can refer to what `find` gives. */
export type Measured<Entity, Values> = Entity & Values;

/**
 * Reads the measures of the entity `T`. Both `aggregates` and `counters` return these methods. `Values` has the value
 * of each measure, and `Sought` those by which SQL can search and sort.
 */
export interface MeasureReader<T, Values, Sought = Values> {
  /**
   * Reads the values of many owners at once, and gives an object for each, in order. An owner is an entity, a `Ref`, a
   * shared row or a primary key. `names` limits which measures are read.
   *
   * @example
   * ```ts
   * import { aggregates } from 'mikro-orm-finder-cache/aggregates';
   *
   * const stats = aggregates(Category, { postCount: { count: 'posts' } });
   * const [first, second] = await stats.load(em, [1, 2]); // { postCount: 3 }, { postCount: 0 }
   * ```
   */
  load<Name extends keyof Values = keyof Values>(
    em: EntityManager,
    owners: Iterable<Owner<T>> & object,
    names?: readonly Name[],
  ): Promise<{ [K in Name]: Values[K] }[]>;
  /**
   * Reads the values of one owner. Calls in the same tick and EntityManager share their queries, which suits a GraphQL
   * resolver. `names` limits which measures are read. A number in its place, as an array's `map` passes, is ignored.
   *
   * @example
   * ```ts
   * import { aggregates } from 'mikro-orm-finder-cache/aggregates';
   *
   * const stats = aggregates(Category, { postCount: { count: 'posts' }, revenue: { sum: 'posts.sales.total' } });
   * const { postCount, revenue } = await stats.get(em, 1);
   * await stats.get(em, 1, ['postCount']); // { postCount: 3 }
   * ```
   */
  get<Name extends keyof Values = keyof Values>(
    em: EntityManager,
    owner: Owner<T>,
    names?: readonly Name[] | number,
  ): Promise<{ [K in Name]: Values[K] }>;
  /**
   * Reads the values of these entities, and sets each on the property that has its measure's name. That leaves nothing
   * to flush. Shared rows are read-only, so use `load` for those.
   *
   * @example
   * ```ts
   * import { aggregates } from 'mikro-orm-finder-cache/aggregates';
   *
   * const stats = aggregates(Category, { postCount: { count: 'posts' } });
   * const categories = await stats.populate(em, await em.findAll(Category));
   * console.log(categories[0].postCount);
   * ```
   */
  populate<Entity extends T | { unwrap(): T }, Name extends keyof Values = keyof Values>(
    em: EntityManager,
    entities: Iterable<Entity>,
    names?: readonly Name[],
  ): Promise<(Entity extends T ? Entity & { [K in Name]: Values[K] } : Entity)[]>;
  /**
   * Reads the values of one entity, and sets each on the property that has its measure's name.
   *
   * @example
   * ```ts
   * import { aggregates } from 'mikro-orm-finder-cache/aggregates';
   *
   * const stats = aggregates(Category, { postCount: { count: 'posts' } });
   * const category = await stats.populate(em, await em.findOneOrFail(Category, 1));
   * console.log(category.postCount);
   * ```
   */
  populate<Entity extends T, Name extends keyof Values = keyof Values>(
    em: EntityManager,
    entity: Entity,
    names?: readonly Name[],
  ): Promise<Entity & { [K in Name]: Values[K] }>;
  /**
   * Works like `em.find`, but `where` and `orderBy` can name measures too. Each entity that is found has all its values
   * set on it.
   *
   * @example
   * ```ts
   * import { aggregates } from 'mikro-orm-finder-cache/aggregates';
   *
   * const stats = aggregates(Category, { postCount: { count: 'posts' } });
   * const busiest = await stats.find(em, { kind: 'light' }, { orderBy: { postCount: 'desc' }, limit: 10 });
   * ```
   */
  find<Hint extends string = never, Fields extends string = '*', Excludes extends string = never>(
    em: EntityManager,
    where: Where<T, Sought>,
    options?: Options<T, Sought, Hint, Fields, Excludes>,
  ): Promise<Measured<Loaded<T, Hint, Fields, Excludes>, Values>[]>;
  /**
   * Works like `find`, and also counts all the entities that meet the condition, whatever `limit` and `offset` are.
   *
   * @example
   * ```ts
   * import { aggregates } from 'mikro-orm-finder-cache/aggregates';
   *
   * const stats = aggregates(Category, { postCount: { count: 'posts' } });
   * const [page, total] = await stats.findAndCount(em, { postCount: { $gt: 0 } }, { limit: 20 });
   * ```
   */
  findAndCount<Hint extends string = never, Fields extends string = '*', Excludes extends string = never>(
    em: EntityManager,
    where: Where<T, Sought>,
    options?: Options<T, Sought, Hint, Fields, Excludes>,
  ): Promise<[Measured<Loaded<T, Hint, Fields, Excludes>, Values>[], number]>;
  /**
   * Works like `em.count`, but `where` can name measures too.
   *
   * @example
   * ```ts
   * import { aggregates } from 'mikro-orm-finder-cache/aggregates';
   *
   * const stats = aggregates(Category, { postCount: { count: 'posts' } });
   * const empty = await stats.count(em, { postCount: 0 });
   * ```
   */
  count(em: EntityManager, where?: Where<T, Sought>, options?: CountOptions<T & object>): Promise<number>;
}
