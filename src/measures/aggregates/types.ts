import type { FindOptions, ObjectQuery, Primary } from '@mikro-orm/core';
import type { MemoOptions } from '../../derived/types.ts';
import type { CheckedPath, Scalar, Walk } from '../path-types.ts';
import type { Measures, ValuesOf } from '../types.ts';

export interface AggregatesOptions {
  /** Keeps what `load`, `get` and `populate` read, per owner. `dependsOn` adds to what follows from the measures. */
  cache?: boolean | Partial<MemoOptions>;
}

interface PeriodOptions {
  period: 'day' | 'week' | 'month' | 'quarter' | 'year';
  /** Such as 'Europe/Oslo' or '+02:00'. Default: 'UTC'. */
  timeZone?: string;
  /** A time in the first period to show. Periods with no rows are filled in. */
  from?: Date | string;
  /** A time in the last. */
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

export interface CalculateOptions<T, M, G> {
  values: Measures<T, M, false>;
  where?: NoInfer<ObjectQuery<T>>;
  /** Paths, and `{ name: { by, period } }` for periods of time. */
  groupBy?: G extends Groups<T, G> ? G : NoInfer<Groups<T, G>>;
  filters?: FindOptions<T>['filters'];
  schema?: string;
}

/** A relation gives its key. What has none that MikroORM can tell is a custom type's value. */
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

export type Calculated<T, M, G> = [G] extends [undefined]
  ? ValuesOf<T, M>
  : Merged<GroupValues<T, G> & ValuesOf<T, M>>[];
