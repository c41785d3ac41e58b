// A query as this folder evaluates it. Whoever makes one has already turned the ORM's terms into these.

import type { CodecLookup, KeyField } from '../../base/column-types/key-field.ts';
import { flatMap } from '../../base/lists.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { IndexedRows } from '../snapshot/indexed-rows.ts';
import type { ComparableKey, IndexSpec } from '../snapshot/lookup-keys.ts';
import type { CollationRanks, DatabasePredicate, MissPolicy } from '../snapshot/table-snapshot.ts';

/**
 * Negation is pushed down to the leaves, which three-valued logic allows. A condition then only says whether it is
 * true of a row: false and unknown need not be told apart.
 */
export type Predicate =
  | GroupPredicate
  | RelationPredicate
  | NullPredicate
  | InPredicate
  | RangePredicate
  | LikePredicate
  | DatabaseOnlyPredicate
  | PositionsPredicate;

export interface GroupPredicate {
  readonly kind: 'and' | 'or';
  readonly parts: readonly Predicate[];
}

export const MATCH_ALL: Predicate = { kind: 'and', parts: [] };
export const MATCH_NONE: Predicate = { kind: 'or', parts: [] };

interface ColumnPredicate {
  readonly spec: IndexSpec;
  /** The same leaf, for the database. */
  readonly inDatabase: DatabasePredicate;
}

export interface NullPredicate extends ColumnPredicate {
  readonly kind: 'null';
  readonly negated: boolean;
}

/** The columns equal one of `keys`, none of which is null. */
export interface InPredicate extends ColumnPredicate {
  readonly kind: 'in';
  readonly keys: readonly (readonly unknown[])[];
  /** Written with `in`, not with `=`. */
  readonly listed: boolean;
  readonly negated: boolean;
}

export interface RangePredicate extends ColumnPredicate {
  readonly kind: 'range';
  readonly value: unknown;
  readonly above: boolean;
  readonly inclusive: boolean;
  /** The query also sorts by the column, so its ranks are at hand. */
  readonly sorted: boolean;
}

export interface LikePredicate extends ColumnPredicate {
  readonly kind: 'like';
  readonly operator: 'like' | 'ilike';
  readonly pattern: string;
  readonly negated: boolean;
}

/** Only the database can judge it. */
export interface DatabaseOnlyPredicate {
  readonly kind: 'asked';
  readonly inDatabase: DatabasePredicate;
  /** It is never true of a row of nulls. */
  readonly rejectsNull: boolean;
}

/** Its rows have been found already. */
export interface PositionsPredicate {
  readonly kind: 'among';
  readonly positions: ArrayLike<number>;
  readonly negated: boolean;
}

export interface RelationPredicate {
  readonly kind: 'related';
  readonly link: MemoryJoin;
  readonly predicate: Predicate;
  /** Which of the linked rows meet the condition. `joined` is as `some`, but a row of nulls stands in for none. */
  readonly quantifier: 'some' | 'none' | 'joined';
}

/** A join, from each row of one table to those of another. */
export interface MemoryJoin {
  readonly from: IndexSpec;
  readonly to: IndexSpec;
  readonly target: QueriedTable;
  /** What a target row must also meet. */
  readonly on: Predicate;
  /** Set for a foreign key, which must lead to a row unless it is an optional one and null. */
  readonly reference: 'optional' | 'required' | undefined;
}

/** One step of an order. */
export interface SortTerm {
  /** The references that lead to the column's table. */
  readonly path: readonly MemoryJoin[];
  readonly field: KeyField;
  readonly descending: boolean;
  readonly nullsLast: boolean;
  /** The values in their order. Any other sorts as null. */
  readonly custom?: readonly unknown[] | undefined;
}

export interface OrderAndPage {
  readonly terms: readonly SortTerm[];
  readonly limit?: number | undefined;
  readonly offset?: number | undefined;
  /**
   * Where the table's ties go by key, whether up or down. Or something other than the table decides, and tied rows are
   * left to the database. Or the rows are only counted.
   */
  readonly ties: 'ascending' | 'descending' | 'refused' | 'ignored';
}

/** All of a table's rows, in the order in which its scan delivered them. */
export type ScannableRows = Pick<IndexedRows, 'data' | 'index' | 'indexInTurns' | 'positionList'>;

/** The rows that a query runs over, for one caller. `ranks` and `meeting` throw `Pending` while they are asked for. */
export interface QueriedTable {
  /** Rows that an order leaves tied stay as they were scanned, or go by their primary key. */
  readonly ties: 'scan' | 'key';
  readonly codecs: CodecLookup;
  /** Absent if they can only be had by a unique key. */
  readonly whole: ScannableRows | undefined;
  readonly keys: {
    /** The property lists on which no two rows agree, the primary key first. */
    readonly unique: readonly (readonly string[])[];
    forColumns(names: readonly string[]): IndexSpec;
  };
  /** A value as the ORM writes it in SQL: a Date becomes text or a number. */
  toSqlValue(value: unknown): unknown;
  canIndex(spec: IndexSpec): boolean;
  byKeys(spec: IndexSpec, wanted: readonly ComparableKey[], onMiss: MissPolicy): MaybeAsync<RowData[][]>;
  merge(spec: IndexSpec, wanted: readonly ComparableKey[], found: readonly RowData[][]): RowData[];
  collationRanks(field: KeyField): CollationRanks;
  matchInDatabase(inquiry: DatabasePredicate): ReadonlySet<RowData>;
}

export type ScannableTable = QueriedTable & { readonly whole: ScannableRows };

/** A read that would have to go through more rows than this uses the snapshot's indexes, or steps aside. */
export const MANY_ROWS = 5000;

export function conjunction(parts: readonly Predicate[]): Predicate {
  const flat = flatMap(parts, conjunctsOf);
  return flat.length === 1 ? flat[0] : { kind: 'and', parts: flat };
}

export const disjunction = (parts: readonly Predicate[]): Predicate =>
  parts.length === 1 ? parts[0] : { kind: 'or', parts };

export const conjunctsOf = (condition: Predicate): readonly Predicate[] =>
  condition.kind === 'and' ? condition.parts : [condition];

export const matchesAll = (condition: Predicate) => condition.kind === 'and' && condition.parts.length === 0;
