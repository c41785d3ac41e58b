// A query as this folder evaluates it. Whoever makes one has already turned the ORM's terms into these.

import type { Codecs, Field } from '../../base/column-types/field.ts';
import { flatMap } from '../../base/lists.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { Data } from '../../base/sql.ts';
import type { IndexedRows } from '../snapshot/indexed-rows.ts';
import type { IndexSpec, Wanted } from '../snapshot/key.ts';
import type { Inquiry, OnMiss, Ranks } from '../snapshot/snapshot.ts';

/**
 * Negation is pushed down to the leaves, which three-valued logic allows. A condition then only says whether it is
 * true of a row: false and unknown need not be told apart.
 */
export type Condition = Group | Related | IsNull | OneOf | Range | Like | Asked | Among;

export interface Group {
  readonly kind: 'and' | 'or';
  readonly parts: readonly Condition[];
}

export const ALWAYS: Condition = { kind: 'and', parts: [] };
export const NO_ROW: Condition = { kind: 'or', parts: [] };

interface Leaf {
  readonly spec: IndexSpec;
  /** The same leaf, for the database. */
  readonly inquiry: Inquiry;
}

export interface IsNull extends Leaf {
  readonly kind: 'null';
  readonly negated: boolean;
}

/** The columns equal one of `keys`, none of which is null. */
export interface OneOf extends Leaf {
  readonly kind: 'in';
  readonly keys: readonly (readonly unknown[])[];
  /** Written with `in`, not with `=`. */
  readonly listed: boolean;
  readonly negated: boolean;
}

export interface Range extends Leaf {
  readonly kind: 'range';
  readonly value: unknown;
  readonly above: boolean;
  readonly inclusive: boolean;
  /** The query also sorts by the column, so its ranks are at hand. */
  readonly sorted: boolean;
}

export interface Like extends Leaf {
  readonly kind: 'like';
  readonly operator: 'like' | 'ilike';
  readonly pattern: string;
  readonly negated: boolean;
}

/** Only the database can judge it. */
export interface Asked {
  readonly kind: 'asked';
  readonly inquiry: Inquiry;
  /** It is never true of a row of nulls. */
  readonly strict: boolean;
}

/** Its rows have been found already. */
export interface Among {
  readonly kind: 'among';
  readonly positions: ArrayLike<number>;
  readonly negated: boolean;
}

export interface Related {
  readonly kind: 'related';
  readonly link: Link;
  readonly condition: Condition;
  /** Which of the linked rows meet the condition. `joined` is as `some`, but a row of nulls stands in for none. */
  readonly quantifier: 'some' | 'none' | 'joined';
}

/** A join, from each row of one table to those of another. */
export interface Link {
  readonly from: IndexSpec;
  readonly to: IndexSpec;
  readonly target: QueriedRows;
  /** What a target row must also meet. */
  readonly on: Condition;
  /** Set for a foreign key, which must lead to a row unless it is an optional one and null. */
  readonly reference: 'optional' | 'required' | undefined;
}

/** One step of an order. */
export interface Term {
  /** The references that lead to the column's table. */
  readonly path: readonly Link[];
  readonly field: Field;
  readonly descending: boolean;
  readonly nullsLast: boolean;
  /** The values in their order. Any other sorts as null. */
  readonly custom?: readonly unknown[] | undefined;
}

export interface Arrangement {
  readonly terms: readonly Term[];
  readonly limit?: number | undefined;
  readonly offset?: number | undefined;
  /**
   * Where the table's ties go by key, whether up or down. Or something other than the table decides, and tied rows are
   * left to the database. Or the rows are only counted.
   */
  readonly ties: 'ascending' | 'descending' | 'refused' | 'ignored';
}

/** All of a table's rows, in the order in which its scan delivered them. */
export type Whole = Pick<IndexedRows, 'data' | 'index' | 'indexSoon' | 'keep'>;

/** The rows that a query runs over, for one caller. `ranks` and `meeting` throw `Pending` while they are asked for. */
export interface QueriedRows {
  /** Rows that an order leaves tied stay as they were scanned, or go by their primary key. */
  readonly ties: 'scan' | 'key';
  readonly codecs: Codecs;
  /** Absent if they can only be had by a unique key. */
  readonly whole: Whole | undefined;
  readonly keys: {
    /** The property lists on which no two rows agree, the primary key first. */
    readonly unique: readonly (readonly string[])[];
    forColumns(names: readonly string[]): IndexSpec;
  };
  /** A value as the ORM writes it in SQL: a Date becomes text or a number. */
  written(value: unknown): unknown;
  canIndex(spec: IndexSpec): boolean;
  byKeys(spec: IndexSpec, wanted: readonly Wanted[], onMiss: OnMiss): MaybeAsync<Data[][]>;
  merge(spec: IndexSpec, wanted: readonly Wanted[], found: readonly Data[][]): Data[];
  ranks(field: Field): Ranks;
  meeting(inquiry: Inquiry): ReadonlySet<Data>;
}

export type WholeTable = QueriedRows & { readonly whole: Whole };

/** A read that would have to go through more rows than this uses the snapshot's indexes, or steps aside. */
export const MANY_ROWS = 5000;

export function allOf(parts: readonly Condition[]): Condition {
  const flat = flatMap(parts, conjuncts);
  return flat.length === 1 ? flat[0] : { kind: 'and', parts: flat };
}

export const anyOf = (parts: readonly Condition[]): Condition =>
  parts.length === 1 ? parts[0] : { kind: 'or', parts };

export const conjuncts = (condition: Condition): readonly Condition[] =>
  condition.kind === 'and' ? condition.parts : [condition];

export const isAlways = (condition: Condition) => condition.kind === 'and' && condition.parts.length === 0;
