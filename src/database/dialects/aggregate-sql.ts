// How each database counts, adds and compares, where SQL's own functions would round or refuse.
import { andSql, EMPTY_SQL, joinSql, SqlFragment, sql, sqlParam } from '../../base/sql-fragment.ts';
import type { SqlSyntax } from '../sql/lexer.ts';

/** What a column holds. `single` is a four-byte float, and `other` has no order. */
export type ValueKind =
  'integer' | 'bigint' | 'decimal' | 'float' | 'single' | 'boolean' | 'timestamp' | 'date' | 'uuid' | 'text' | 'other';

export const isNumericKind = (kind: ValueKind) => ['integer', 'bigint', 'decimal', 'float', 'single'].includes(kind);

/** Applies an aggregate function, to the rows that meet `test` if there is one. */
export type ApplyAggregate = (
  fn: 'count' | 'sum' | 'min' | 'max',
  value: SqlFragment,
  test?: SqlFragment,
) => SqlFragment;

export interface AggregateDialect {
  readonly apply: ApplyAggregate;
  /** Rows in one list of owners' keys. */
  readonly maxKeyListRows: number;
  countRows(test: SqlFragment | undefined): SqlFragment;
  countDistinct(values: readonly SqlFragment[], test: SqlFragment | undefined): SqlFragment;
  minOrMax(fn: 'min' | 'max', value: SqlFragment, kind: ValueKind, test: SqlFragment | undefined): SqlFragment;
  /** A sum to compare and sort by. */
  sum(value: SqlFragment, kind: ValueKind, test: SqlFragment | undefined): SqlFragment;
  /** A sum to read: a number, or numbers with commas between them that are yet to be added. `~` marks a float. */
  exactSum(value: SqlFragment, kind: ValueKind, test: SqlFragment | undefined): SqlFragment;
  /** Set if its own average of decimals has 16 digits or more. Beside a sum, that costs less than a count. */
  readonly average?: (value: SqlFragment, test: SqlFragment | undefined) => SqlFragment;
  /** A sum over a count, to compare and sort by: a double, or else a decimal with these many places. */
  quotient(sum: SqlFragment, count: SqlFragment, places: number | undefined): SqlFragment;
  /** The sums of a measure's paths, to compare and sort by. */
  addSums(sums: readonly SqlFragment[], kind: ValueKind): SqlFragment;
  /** A value in a form that its driver does not round. */
  unrounded(value: SqlFragment, kind: ValueKind): SqlFragment;
  /** A value inside a JSON column, as a column of its kind would hold it. */
  fromJson(value: SqlFragment, kind: ValueKind, scale: number): SqlFragment;
  /** A column's value, in the one form in which it compares rightly. `local` says how to read a time with no zone. */
  comparable(value: SqlFragment, kind: ValueKind, local: boolean): SqlFragment;
  dateParam(value: Date): SqlFragment;
  /** Equality for a join, in which null equals null. */
  nullSafeEqual(left: SqlFragment, right: SqlFragment): SqlFragment;
  /** A table of `rows`, whose columns have the types and collations of `columns` in `from`. */
  keyListTable(rows: readonly SqlFragment[], columns: readonly SqlFragment[], from: SqlFragment): SqlFragment;
}

/** The names of a list's columns: a row's number, then its key. */
export const keyListColumnName = (i: number) => `column${i + 1}`;

const filterClause = (test: SqlFragment | undefined) => (test ? sql` filter (where ${test})` : EMPTY_SQL);
const applyWithFilter: ApplyAggregate = (fn, value, test) => sql`${new SqlFragment(fn)}(${value})${filterClause(test)}`;
const summing = (apply: ApplyAggregate) => (value: SqlFragment, _kind: ValueKind, test: SqlFragment | undefined) =>
  apply('sum', value, test);
export const notNullTests = (values: readonly SqlFragment[]) => values.map((value) => sql`${value} is not null`);
const plus = (sums: readonly SqlFragment[]) => sql`(${joinSql(sums, ' + ')})`;
const asIs = (value: SqlFragment) => value;
const valuesSql = (rows: readonly SqlFragment[]) => sql`values ${joinSql(rows.map((row) => sql`(${row})`))}`;

/** For a database that counts one value at a time. `combine` makes one of several, which is never null itself. */
const distinctAs =
  (combine: (values: readonly SqlFragment[]) => SqlFragment): AggregateDialect['countDistinct'] =>
  (values, test) =>
    values.length === 1
      ? applyWithFilter('count', sql`distinct ${values[0]}`, test)
      : applyWithFilter('count', sql`distinct ${combine(values)}`, andSql([...notNullTests(values), test]));

const postgres: AggregateDialect = {
  apply: applyWithFilter,
  maxKeyListRows: Infinity,
  countRows: (test) => applyWithFilter('count', sql`*`, test),
  countDistinct: distinctAs((values) => sql`(${joinSql(values)})`),
  minOrMax(fn, value, kind, test) {
    if (kind === 'boolean') return sql`${fn === 'min' ? sql`bool_and` : sql`bool_or`}(${value})${filterClause(test)}`;
    return kind === 'uuid'
      ? sql`(${applyWithFilter(fn, sql`${value}::text collate "C"`, test)})::uuid`
      : applyWithFilter(fn, value, test);
  },
  sum: summing(applyWithFilter),
  exactSum: summing(applyWithFilter),
  average: (value, test) => sql`avg(${value})${filterClause(test)}`,
  quotient: (sum, count, places) =>
    places === undefined
      ? sql`${sum}::float8 / nullif(${count}, 0)`
      : sql`round(round(${sum}::numeric, ${places + 4}) / nullif(${count}, 0), ${places})`,
  addSums: plus,
  unrounded: asIs,
  fromJson: (value, kind) => (isNumericKind(kind) ? sql`${value}::numeric` : value),
  // By way of its text, a four-byte float is the number that the driver would give.
  comparable: (value, kind) => (kind === 'single' ? sql`${value}::text::float8` : value),
  dateParam: sqlParam,
  // Unlike `is not distinct from`, this can be a hash join.
  nullSafeEqual: (left, right) => sql`array[${left}] = array[${right}]`,
  keyListTable(rows, columns, from) {
    const typed = columns.map((column) => sql`(select ${column} from ${from} where false)`);
    return valuesSql([joinSql([sql`null`, ...typed]), ...rows]);
  },
};

const when = (test: SqlFragment | undefined, value: SqlFragment) =>
  test ? sql`case when ${test} then ${value} end` : value;
const applyWithCase: ApplyAggregate = (fn, value, test) => sql`${new SqlFragment(fn)}(${when(test, value)})`;

const mysql: AggregateDialect = {
  apply: applyWithCase,
  // Each row is a query of its own to the optimiser.
  maxKeyListRows: 2000,
  countRows: (test) => applyWithCase('count', test ? sql`1` : sql`*`, test),
  countDistinct: ([first, ...more], test) => sql`count(distinct ${joinSql([when(test, first), ...more])})`,
  minOrMax: (fn, value, _kind, test) => applyWithCase(fn, value, test),
  sum: summing(applyWithCase),
  exactSum: summing(applyWithCase),
  quotient: (sum, count, places) =>
    places === undefined
      ? sql`(${sum} + 0e0) / nullif(${count}, 0)`
      : sql`round(cast(${sum} as decimal(65, 30)) / nullif(${count}, 0), ${Math.min(places, 30)})`,
  addSums: plus,
  unrounded: asIs,
  fromJson(value, kind, scale) {
    const text = sql`(case when json_type(${value}) <> 'NULL' then json_unquote(${value}) end)`;
    if (kind === 'boolean') return sql`(${text} = 'true')`;
    if (kind === 'bigint' || kind === 'decimal') return sql`cast(${text} as decimal(65, ${scale}))`;
    return isNumericKind(kind) ? sql`(${text} + 0e0)` : text;
  },
  comparable: (value, kind) => (kind === 'single' ? sql`(concat(${value}) + 0e0)` : value),
  dateParam: (value) => sql`cast(${sqlParam(value)} as datetime(6))`,
  nullSafeEqual: (left, right) => sql`${left} <=> ${right}`,
  keyListTable(rows, columns, from) {
    const typed = [sql`0`, ...columns].map((column, i) => sql`${column} as ${new SqlFragment(keyListColumnName(i))}`);
    return joinSql([sql`select ${joinSql(typed)} from ${from} where false`, ...rows], ' union all select ');
  },
};

/** Takes off what arithmetic on binary fractions has put on. A null stays one. */
const roundDecimalSum = (sum: SqlFragment, kind: ValueKind) =>
  kind === 'decimal' ? sql`(printf('%.15g', ${sum}) + 0 * ${sum})` : sum;

const sqlite: AggregateDialect = {
  apply: applyWithFilter,
  maxKeyListRows: Infinity,
  countRows: (test) => applyWithFilter('count', sql`*`, test),
  countDistinct: distinctAs((values) =>
    joinSql(
      values.map((value) => sql`quote(${value})`),
      " || ',' || ",
    ),
  ),
  minOrMax: (fn, value, _kind, test) => applyWithFilter(fn, value, test),
  sum(value, kind, test) {
    if (kind === 'bigint') return sql`(${joinSql(splitBigintSum(value, test), ' * 1000000000 + ')})`;
    if (kind !== 'decimal') return applyWithFilter('sum', value, test);
    const [units, others] = tenThousandths(value, test, sql`sum(${value})`);
    return sql`coalesce(${units} / 10000.0 + coalesce(${others}, 0), ${others})`;
  },
  exactSum(value, kind, test) {
    if (kind === 'bigint') return joinSql(splitBigintSum(value, test), " || 'e9,' || ");
    if (kind !== 'decimal') return applyWithFilter('sum', value, test);
    const spelt = sql`case typeof(${value}) when 'real' then printf('~%!.17g', ${value}) else ${value} end`;
    const [units, others] = tenThousandths(value, test, sql`group_concat(${spelt})`);
    return sql`coalesce(${units} || 'e-4' || coalesce(',' || ${others}, ''), ${others})`;
  },
  quotient: (sum, count, places) =>
    roundDecimalSum(sql`(${sum} * 1.0 / nullif(${count}, 0))`, places === undefined ? 'float' : 'decimal'),
  addSums: (sums, kind) => roundDecimalSum(plus(sums), kind),
  unrounded: (value, kind) => (kind === 'bigint' ? sql`cast(${value} as text)` : value),
  fromJson: (value, kind) => (isNumericKind(kind) ? sql`cast(${value} as numeric)` : value),
  // MikroORM writes milliseconds, and a column's default writes text.
  comparable: (value, kind, local) =>
    kind === 'timestamp'
      ? sql`(case typeof(${value}) when 'text' then round((julianday(${value}${local ? sql`, 'utc'` : EMPTY_SQL}) - 2440587.5) * 86400000) else ${value} end)`
      : value,
  dateParam: sqlParam,
  nullSafeEqual: (left, right) => sql`${left} is ${right}`,
  keyListTable: valuesSql,
};

/** In two sums, as one would overflow at 2^63. */
function splitBigintSum(value: SqlFragment, test: SqlFragment | undefined): SqlFragment[] {
  return [
    applyWithFilter('sum', sql`${value} / 1000000000`, test),
    applyWithFilter('sum', sql`${value} % 1000000000`, test),
  ];
}

/** SQLite keeps a decimal as a float. Those with up to four places are added as integers, and the rest by `others`. */
function tenThousandths(value: SqlFragment, test: SqlFragment | undefined, others: SqlFragment): SqlFragment[] {
  const units = sql`cast(round(${value} * 10000) as integer)`;
  const fits = sql`(abs(${value}) < 1e8 and ${units} / 10000.0 = ${value})`;
  return [
    applyWithFilter('sum', units, andSql([fits, test])),
    sql`${others}${filterClause(andSql([sql`not ${fits}`, test]))}`,
  ];
}

export const AGGREGATE_DIALECTS: Readonly<Record<SqlSyntax, AggregateDialect>> = { postgres, mysql, sqlite };
