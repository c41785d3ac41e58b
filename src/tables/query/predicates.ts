// The parts of a query as this folder evaluates them: predicates, joins, sort terms, and the table that they run on.
// `parse-operators.ts` and the EntityManager's parsers translate MikroORM's conditions into these.

import type { CodecLookup, KeyField } from '../../base/column-types/key-field.ts';
import { flatMap } from '../../base/lists.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { IndexedRows } from '../snapshot/indexed-rows.ts';
import type { ComparableKey, IndexSpec } from '../snapshot/lookup-keys.ts';
import type { CollationRanks, DatabasePredicate, MissPolicy } from '../snapshot/table-snapshot.ts';

/**
 * A condition on a row. There is no `not` node: negation is pushed down to the leaves, which three-valued logic allows.
 * A predicate then only has to say whether it is true of a row, and need not tell false from unknown.
 */
export type Predicate =
  GroupPredicate | RelationPredicate | ColumnPredicate | DatabaseOnlyPredicate | PositionsPredicate;

/** The predicates that memory evaluates on a row's own columns. */
export type ColumnPredicate = NullPredicate | InPredicate | RangePredicate | LikePredicate;

export interface GroupPredicate {
  readonly kind: 'and' | 'or';
  readonly parts: readonly Predicate[];
}

export const MATCH_ALL: Predicate = { kind: 'and', parts: [] };
export const MATCH_NONE: Predicate = { kind: 'or', parts: [] };

interface ColumnComparison {
  /** The columns that are compared. */
  readonly spec: IndexSpec;
  /** The same predicate in a form for the database, in case memory cannot evaluate it. */
  readonly inDatabase: DatabasePredicate;
}

export interface NullPredicate extends ColumnComparison {
  readonly kind: 'null';
  readonly negated: boolean;
}

/** The columns equal one of `keys`. No key is null. */
export interface InPredicate extends ColumnComparison {
  readonly kind: 'in';
  readonly keys: readonly (readonly unknown[])[];
  /** Whether the SQL would use `in` rather than `=`, which can change how the database casts the values. */
  readonly listed: boolean;
  readonly negated: boolean;
}

export interface RangePredicate extends ColumnComparison {
  readonly kind: 'range';
  readonly value: unknown;
  readonly above: boolean;
  readonly inclusive: boolean;
  /** Whether the query also sorts by the column, so that its collation ranks are loaded anyway. */
  readonly sorted: boolean;
}

export interface LikePredicate extends ColumnComparison {
  readonly kind: 'like';
  readonly operator: 'like' | 'ilike';
  readonly pattern: string;
  readonly negated: boolean;
}

/** A comparison that only the database can evaluate, such as `$re`. */
interface DatabaseOnlyPredicate {
  readonly kind: 'database';
  readonly inDatabase: DatabasePredicate;
  /** Whether it is known to be false or unknown for a row of nulls. */
  readonly rejectsNull: boolean;
}

/** A predicate whose matching rows have already been found, by their positions in the table. */
interface PositionsPredicate {
  readonly kind: 'positions';
  readonly positions: ArrayLike<number>;
  readonly negated: boolean;
}

/** A predicate on the rows that a join leads to. */
export interface RelationPredicate {
  readonly kind: 'related';
  readonly link: MemoryJoin;
  readonly predicate: Predicate;
  /**
   * How many of the joined rows must meet the predicate. `joined` is like `some`, but where there is no joined row it
   * tests a row of nulls, as a left join does.
   */
  readonly quantifier: 'some' | 'none' | 'joined';
}

/** A join from each row of one table to the rows of another. */
export interface MemoryJoin {
  readonly from: IndexSpec;
  readonly to: IndexSpec;
  readonly target: QueriedTable;
  /** What a target row must meet besides the equal key. */
  readonly on: Predicate;
  /** Set if `from` is a foreign key. It must then lead to a row, unless it is optional and null. */
  readonly reference: 'optional' | 'required' | undefined;
}

/** One term of an `order by`. */
export interface SortTerm {
  /** The to-one joins that lead to the column's table. */
  readonly path: readonly MemoryJoin[];
  readonly field: KeyField;
  readonly descending: boolean;
  readonly nullsLast: boolean;
  /** A custom order, as the list of values. Any other value sorts as null. */
  readonly custom?: readonly unknown[] | undefined;
}

export interface OrderAndPage {
  readonly terms: readonly SortTerm[];
  readonly limit?: number | undefined;
  readonly offset?: number | undefined;
  /**
   * What to do with tied rows. `ascending` and `descending` give the direction, if the table breaks ties by its key.
   * `refused` sends a read with ties to SQL, as something other than the table decides their order. `ignored` is for
   * rows that are only counted.
   */
  readonly ties: 'ascending' | 'descending' | 'refused' | 'ignored';
}

/** All the rows of a table in scan order, with their indexes. */
export type ScannableRows = Pick<IndexedRows, 'data' | 'index' | 'indexInTurns' | 'positionList'>;

/**
 * The table that a query runs over, as one caller sees it. `collationRanks` and `matchInDatabase` throw a `PendingStep`
 * while the database is being asked. `TableSnapshot` describes the methods of the same names.
 */
export interface QueriedTable {
  /** Whether tied rows stay in scan order, or are sorted by their primary key. */
  readonly ties: 'scan' | 'key';
  readonly codecs: CodecLookup;
  /** Undefined in `mode: 'rows'`, where rows can only be found by a unique key. */
  readonly whole: ScannableRows | undefined;
  readonly keys: {
    /** The lists of properties that are unique, starting with the primary key. */
    readonly unique: readonly (readonly string[])[];
    forColumns(names: readonly string[]): IndexSpec;
  };
  /** A value as the ORM writes it in SQL: a Date becomes text or a number. */
  toSqlValue(value: unknown): unknown;
  canIndex(spec: IndexSpec): boolean;
  byKeys(spec: IndexSpec, wanted: readonly ComparableKey[], onMiss: MissPolicy): MaybeAsync<RowData[][]>;
  merge(spec: IndexSpec, wanted: readonly ComparableKey[], found: readonly RowData[][]): RowData[];
  collationRanks(field: KeyField): CollationRanks;
  matchInDatabase(predicate: DatabasePredicate): ReadonlySet<RowData>;
}

export type ScannableTable = QueriedTable & { readonly whole: ScannableRows };

/** A read that would go through more rows than this uses the snapshot's indexes, or goes to SQL. */
export const MANY_ROWS = 5000;

export function conjunction(parts: readonly Predicate[]): Predicate {
  const flat = flatMap(parts, conjunctsOf);
  return flat.length === 1 ? flat[0] : { kind: 'and', parts: flat };
}

export const disjunction = (parts: readonly Predicate[]): Predicate =>
  parts.length === 1 ? parts[0] : { kind: 'or', parts };

export const conjunctsOf = (predicate: Predicate): readonly Predicate[] =>
  predicate.kind === 'and' ? predicate.parts : [predicate];

export const matchesAll = (predicate: Predicate) => predicate.kind === 'and' && predicate.parts.length === 0;
