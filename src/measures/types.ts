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

/** A string may be a decimal, and an object a custom type's number; only the ORM can tell. */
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

/** A condition must hold for the rows of each path. */
type WhereOn<T, Path> = (Path extends unknown ? (where: ObjectQuery<RowsAt<T, Path>>) => void : never) extends (
  where: infer All,
) => void
  ? All
  : never;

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

/** Text as it is typed is no `raw()`; `raw<string>()` says what the expression gives. */
type Expression<Given> = Given extends string ? (string extends Given ? Given : never) : Given;

type HasFunction<PerOwner> =
  | { count: unknown }
  | { sum: unknown }
  | { min: unknown }
  | { max: unknown }
  | { avg: unknown }
  | (PerOwner extends true ? { sql: unknown; over: unknown } : { sql: unknown });

/** Measures by name. `M` is inferred from them as they are written, and each part is then checked against `T`. */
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

/** What the measures `M` of `T` give. */
export type ValuesOf<T, M> = { -readonly [Name in keyof M]: Found<T, M[Name]> | NoRows<M[Name]> } & {};

/** As it is, or as the text that a URL carries for it. */
type Operand<V> = V extends number | bigint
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

type Comparison<V> = V | null | readonly V[] | Operators<V>;

type MixedQuery<T, Values> = Omit<ObjectQuery<T>, '$and' | '$or' | '$not' | keyof Values> & {
  [Name in keyof Values]?: Comparison<Operand<unknown extends Values[Name] ? Scalar : NonNullable<Values[Name]>>>;
} & { $and?: MixedQuery<T, Values>[]; $or?: MixedQuery<T, Values>[]; $not?: MixedQuery<T, Values> };

type Where<T, Values> = MixedQuery<T, Values> | MixedQuery<T, Values>[] | FilterQuery<T>;
type Order<T, Values> = QueryOrderMap<T> & { [Name in keyof Values]?: QueryOrderKeysFlat };

type Options<T, Values, Hint extends string, Fields extends string, Excludes extends string> = Omit<
  FindOptions<T, Hint, Fields, Excludes>,
  'orderBy'
> & { orderBy?: Order<T, Values> | Order<T, Values>[] };

/** An entity, a `Ref`, a shared row or a primary key. */
export type Owner<T> = T | PrimaryKeyFor<T>;

/** An entity with its measures' values. Without this name, a declaration file could not spell what `find` gives. */
export type Measured<Entity, Values> = Entity & Values;

/** Reads the measures of `T`, whose values are `Values`. SQL can search and sort by those in `Sought`. */
export interface MeasureReader<T, Values, Sought = Values> {
  /** One object of values for each owner, in order. */
  load<Name extends keyof Values = keyof Values>(
    em: EntityManager,
    owners: Iterable<Owner<T>> & object,
    names?: readonly Name[],
  ): Promise<{ [K in Name]: Values[K] }[]>;
  /** One owner's values. The calls of one tick share their queries. */
  get(em: EntityManager, owner: Owner<T>): Promise<Values>;
  /** Sets each value on the property of its name. */
  populate<Entity extends T | { unwrap(): T }, Name extends keyof Values = keyof Values>(
    em: EntityManager,
    entities: Iterable<Entity>,
    names?: readonly Name[],
  ): Promise<(Entity extends T ? Entity & { [K in Name]: Values[K] } : Entity)[]>;
  populate<Entity extends T, Name extends keyof Values = keyof Values>(
    em: EntityManager,
    entity: Entity,
    names?: readonly Name[],
  ): Promise<Entity & { [K in Name]: Values[K] }>;
  /** As `em.find`, with the measures' names usable in `where` and `orderBy`. The results are populated. */
  find<Hint extends string = never, Fields extends string = '*', Excludes extends string = never>(
    em: EntityManager,
    where: Where<T, Sought>,
    options?: Options<T, Sought, Hint, Fields, Excludes>,
  ): Promise<Measured<Loaded<T, Hint, Fields, Excludes>, Values>[]>;
  findAndCount<Hint extends string = never, Fields extends string = '*', Excludes extends string = never>(
    em: EntityManager,
    where: Where<T, Sought>,
    options?: Options<T, Sought, Hint, Fields, Excludes>,
  ): Promise<[Measured<Loaded<T, Hint, Fields, Excludes>, Values>[], number]>;
  count(em: EntityManager, where?: Where<T, Sought>, options?: CountOptions<T & object>): Promise<number>;
}
