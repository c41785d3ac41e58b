import type { FindOptions, ObjectQuery, Primary } from '@mikro-orm/core';
import type { MemoOptions } from '../../derived/types.ts';
import type { CheckedPath, Scalar, Walk } from '../path-types.ts';
import type { Measures, ValuesOf } from '../types.ts';

/** The options of `aggregates`. */
export interface AggregatesOptions {
  /**
   * Caches what `load`, `get` and `populate` read, per owner. Pass `true`, or the options of `memo`. The dependencies
   * follow from the measures, and `dependsOn` adds to them. Default: false.
   */
  cache?: boolean | Partial<MemoOptions>;
}

interface PeriodOptions {
  /** The length of each group. A week starts on Monday. The group's value is the Date at which its period starts. */
  period: 'day' | 'week' | 'month' | 'quarter' | 'year';
  /** The zone in which periods start, such as 'Europe/Oslo' or '+02:00'. Default: 'UTC'. */
  timeZone?: string;
  /** A time in the first period to show. With `from` or `to`, periods with no rows are filled in. Default: no limit. */
  from?: Date | string;
  /** A time in the last period to show. Default: no limit. */
  to?: Date | string;
}

type NamedGroup<T, Given> = Given extends string
  ? CheckedPath<T, Given, false, unknown>
  : Given extends { by: infer By }
    ? keyof Given extends 'by'
      ? { by: CheckedPath<T, By, false, unknown> }
      : { by: CheckedPath<T, By, false, { value: Date | string | object }> } & PeriodOptions &
          Record<Exclude<keyof Given, 'by' | keyof PeriodOptions>, never>
    : { by: string };

type Group<T, Given> = Given extends string
  ? CheckedPath<T, Given, false, unknown>
  : { [Name in keyof Given]: NamedGroup<T, Given[Name]> };

type Groups<T, G> = G extends readonly unknown[] ? { readonly [I in keyof G]: Group<T, G[I]> } : Group<T, G>;

/** The options of `calculate`. */
export interface CalculateOptions<T, M, G> {
  /** The measures to compute, by name, such as `{ posts: { count: '*' } }`. */
  values: Measures<T, M, false>;
  /** The condition that the rows must meet, as in `em.find`. Default: all rows. */
  where?: NoInfer<ObjectQuery<T>>;
  /** A path to group by, `{ name: { by, period } }` for periods, or an array of those. Default: no groups. */
  groupBy?: G extends Groups<T, G> ? G : NoInfer<Groups<T, G>>;
  /** The filters to apply, as in `em.find`. Default: those that are on by default. */
  filters?: FindOptions<T>['filters'];
  /** The schema to read from. Default: the EntityManager's. */
  schema?: string;
}

/** A relation gives its primary key. An object in which MikroORM's types find no key is a custom type's value. */
type KeyOrValue<V> = V extends Scalar ? V : [V] extends [Primary<V>] ? V : Primary<V>;
type Nullable<W> = W extends { optional: true } ? null : never;
type GroupValue<T, Given> =
  Walk<T, Given extends { by: infer By } ? By : Given> extends infer W
    ? (Given extends { period: unknown } ? Date : W extends { value: infer V } ? KeyOrValue<V> : never) | Nullable<W>
    : never;

type Entries<Given> = Given extends string
  ? [Given, Given]
  : { [Name in keyof Given]: [Name, Given[Name]] }[keyof Given];
type GroupValues<T, G> = {
  [Entry in Entries<G extends readonly (infer Given)[] ? Given : G> as Entry[0] & string]: GroupValue<T, Entry[1]>;
};
type Merged<V> = { [K in keyof V]: V[K] } & {};

/** What `calculate` gives: one object of values or, with `groupBy`, an array with an object for each group. */
export type Calculated<T, M, G> = [G] extends [undefined]
  ? ValuesOf<T, M>
  : Merged<GroupValues<T, G> & ValuesOf<T, M>>[];
