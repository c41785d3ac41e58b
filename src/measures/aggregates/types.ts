import type { FindOptions, ObjectQuery, Primary, QueryOrderKeysFlat } from '@mikro-orm/core';
import type { MemoOptions } from '../../derived/types.ts';
import type { CheckedPath, Scalar, ValueAt, Walk } from '../path-types.ts';
import type { Comparison, Measures, Operand, Owner, ValuesOf } from '../types.ts';

/** The options of `aggregates`. */
export interface AggregatesOptions {
  /**
   * Caches what `load`, `get` and `populate` read, per owner. Pass `true`, or the options of `memo`. The dependencies
   * follow from the measures, and `dependsOn` adds to them. Default: false.
   */
  cache?: boolean | Partial<MemoOptions>;
}

type Cycle = 'hourOfDay' | 'dayOfWeek' | 'monthOfYear';
type Weekday = 'monday' | 'tuesday' | 'wednesday' | 'thursday' | 'friday' | 'saturday' | 'sunday';

interface PeriodOptions<Period> {
  /**
   * The length of each group, whose value is then the Date at which its period starts. Or a cycle, whose values are
   * numbers: hours from 0 to 23, days from 1 (Monday) to 7, and months from 1 to 12.
   */
  period: 'minute' | 'hour' | 'day' | 'week' | 'month' | 'quarter' | 'year' | Cycle;
  /** The day on which a 'week' starts, and which sorts first in 'dayOfWeek'. Default: 'monday'. */
  weekStart?: Period extends 'week' | 'dayOfWeek' ? Weekday | Capitalize<Weekday> | Uppercase<Weekday> : never;
  /** The zone in which periods start, such as 'Europe/Oslo' or '+02:00'. Default: 'UTC'. */
  timeZone?: string;
  /** A time in the first period to show. With `from` or `to`, periods with no rows are filled in. Default: no limit. */
  from?: Date | string;
  /** A time in the last period to show. Text with no time takes in its whole day. Default: no limit. */
  to?: Date | string;
}

type NamedGroup<T, Given> = Given extends string
  ? CheckedPath<T, Given, false, unknown>
  : Given extends { by: infer By }
    ? keyof Given extends 'by'
      ? { by: CheckedPath<T, By, false, unknown> }
      : { by: CheckedPath<T, By, false, { value: Date | string | object }> } & PeriodOptions<
          Given[keyof Given & 'period']
        > &
          Record<Exclude<keyof Given, 'by' | keyof PeriodOptions<never>>, never>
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
  /** The condition that a group must meet, on the names of values and groups. Default: all groups. */
  having?: NoInfer<IfGrouped<G, Having<GroupOperands<T, G> & ValueOperands<ValuesOf<T, M>>>>>;
  /** The order, by the names of values and groups. Ties go by the groups. Default: the groups, with nulls last. */
  orderBy?: NoInfer<IfGrouped<G, OneOrMore<{ [Name in keyof GroupValues<T, G> | keyof M]?: QueryOrderKeysFlat }>>>;
  /** The most groups to give. Default: all. */
  limit?: NoInfer<IfGrouped<G, number | `${number}`>>;
  /** How many groups to skip. Default: 0. */
  offset?: NoInfer<IfGrouped<G, number | `${number}`>>;
  /** The filters to apply, as in `em.find`. Default: those that are on by default. */
  filters?: FindOptions<T>['filters'];
  /** The schema to read from. Default: the EntityManager's. */
  schema?: string;
}

/** A relation gives its primary key. An object in which MikroORM's types find no key is a custom type's value. */
type KeyOrValue<V> = V extends Scalar ? V : [V] extends [Primary<V>] ? V : Primary<V>;
type Nullable<W> = W extends { optional: true } ? null : never;
type PeriodValue<Period> = Period extends Cycle ? number : Date;
type PathOf<Given> = Given extends { by: infer By } ? By : Given;
type GroupValue<T, Given> =
  Walk<T, PathOf<Given>> extends infer W
    ?
        | (Given extends { period: infer Period }
            ? PeriodValue<Period>
            : W extends { value: infer V }
              ? KeyOrValue<V>
              : never)
        | Nullable<W>
    : never;

type Entries<Given> = Given extends string
  ? [Given, Given]
  : { [Name in keyof Given]: [Name, Given[Name]] }[keyof Given];
type GroupEntries<G> = Entries<G extends readonly (infer Given)[] ? Given : G>;
type GroupValues<T, G> = { [Entry in GroupEntries<G> as Entry[0] & string]: GroupValue<T, Entry[1]> };

/** A relation can also be compared with an entity, a `Ref` or a shared row. */
type KeyOperand<V> = V extends Scalar ? never : [V] extends [Primary<V>] ? never : Owner<V>;
type GroupOperands<T, G> = {
  [Entry in GroupEntries<G> as Entry[0] & string]:
    | Operand<NonNullable<GroupValue<T, Entry[1]>>>
    | KeyOperand<ValueAt<T, PathOf<Entry[1]>>>;
};
type ValueOperands<Values> = {
  [Name in keyof Values]: Operand<unknown extends Values[Name] ? Scalar : NonNullable<Values[Name]>>;
};
type Having<Operands> = { [Name in keyof Operands]?: Comparison<Operands[Name]> } & {
  $and?: readonly Having<Operands>[];
  $or?: readonly Having<Operands>[];
  $not?: Having<Operands>;
};
type IfGrouped<G, Option> = [G] extends [undefined] ? never : Option;
type OneOrMore<V> = V | readonly V[];
type Merged<V> = { [K in keyof V]: V[K] } & {};

/** What `calculate` gives: one object of values or, with `groupBy`, an array with an object for each group. */
export type Calculated<T, M, G> = [G] extends [undefined]
  ? ValuesOf<T, M>
  : Merged<GroupValues<T, G> & ValuesOf<T, M>>[];
