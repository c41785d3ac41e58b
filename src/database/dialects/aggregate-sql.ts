// The SQL with which each database computes measures, avoiding the built-in functions that would round or refuse.
import { andSql, EMPTY_SQL, joinSql, SqlFragment, sql, sqlParam } from '../../base/sql-fragment.ts';
import type { SqlSyntax } from '../sql/lexer.ts';

/** The kind of value that a column holds. `single` is a four-byte float, and `other` is any type with no order. */
export type ValueKind =
  'integer' | 'bigint' | 'decimal' | 'float' | 'single' | 'boolean' | 'timestamp' | 'date' | 'uuid' | 'text' | 'other';

export const isNumericKind = (kind: ValueKind) => ['integer', 'bigint', 'decimal', 'float', 'single'].includes(kind);

/** Writes a call of an aggregate function. If there is a `test`, only the rows that meet it are included. */
type ApplyAggregate = (fn: 'count' | 'sum' | 'min' | 'max', value: SqlFragment, test?: SqlFragment) => SqlFragment;

export interface AggregateDialect {
  readonly apply: ApplyAggregate;
  /** The most owners' keys that one `keyListTable` should hold. */
  readonly maxKeyListRows: number;
  /** Set if an `exists` inside an aggregate function may be answered by listing all the table's rows that meet it. */
  readonly listsExists?: true;
  countRows(test: SqlFragment | undefined): SqlFragment;
  countDistinct(values: readonly SqlFragment[], test: SqlFragment | undefined): SqlFragment;
  minOrMax(fn: 'min' | 'max', value: SqlFragment, kind: ValueKind, test: SqlFragment | undefined): SqlFragment;
  /** A sum for use inside SQL, in a comparison or an order. */
  sum(value: SqlFragment, kind: ValueKind, test: SqlFragment | undefined): SqlFragment;
  /** A sum for JavaScript to read exactly: a number, or a comma-separated list of numbers to add. `~` marks a float. */
  exactSum(value: SqlFragment, kind: ValueKind, test: SqlFragment | undefined): SqlFragment;
  /** Set if the database averages decimals to 16 digits or more. Beside a sum, `avg` costs less than a count. */
  readonly average?: (value: SqlFragment, test: SqlFragment | undefined) => SqlFragment;
  /**
   * Divides a sum by a count, for a comparison or an order. The result is a decimal with `places`, or else a double.
   */
  quotient(sum: SqlFragment, count: SqlFragment, places: number | undefined): SqlFragment;
  /** Adds the sums of a measure's several paths, for a comparison or an order. */
  addSums(sums: readonly SqlFragment[], kind: ValueKind): SqlFragment;
  /** Converts a value to a form that the driver will not round. */
  unrounded(value: SqlFragment, kind: ValueKind): SqlFragment;
  /** Converts a value from inside a JSON column to the SQL type of its kind. */
  fromJson(value: SqlFragment, kind: ValueKind, scale: number): SqlFragment;
  /** Converts a column's value to a form that compares correctly. `local`: a time without a zone is in local time. */
  comparable(value: SqlFragment, kind: ValueKind, local: boolean): SqlFragment;
  dateParam(value: Date): SqlFragment;
  /** Passes on text that is a value as the database prints it, which JavaScript may refuse, round or misread. */
  printedParam?(text: string, kind: ValueKind): SqlFragment | undefined;
  /** An equality for a join, in which null equals null. */
  nullSafeEqual(left: SqlFragment, right: SqlFragment): SqlFragment;
  /** Writes `rows` as an inline table, whose columns take the types and collations of `columns` in the table `from`. */
  keyListTable(rows: readonly SqlFragment[], columns: readonly SqlFragment[], from: SqlFragment): SqlFragment;
}

/** The name of a column of `keyListTable`. Column 0 is the row's number, and the key's columns follow. */
export const keyListColumnName = (i: number) => `column${i + 1}`;

const filterClause = (test: SqlFragment | undefined) => (test ? sql` filter (where ${test})` : EMPTY_SQL);
const applyWithFilter: ApplyAggregate = (fn, value, test) => sql`${new SqlFragment(fn)}(${value})${filterClause(test)}`;
const summing = (apply: ApplyAggregate) => (value: SqlFragment, _kind: ValueKind, test: SqlFragment | undefined) =>
  apply('sum', value, test);
export const notNullTests = (values: readonly SqlFragment[]) => values.map((value) => sql`${value} is not null`);
const plus = (sums: readonly SqlFragment[]) => sql`(${joinSql(sums, ' + ')})`;
const asIs = (value: SqlFragment) => value;
const valuesSql = (rows: readonly SqlFragment[]) => sql`values ${joinSql(rows.map((row) => sql`(${row})`))}`;

/**
 * Builds `countDistinct` for a database that takes a single value there. `combine` makes one value of several. Its
 * result is never null, so rows with a null part are filtered out.
 */
const distinctAs =
  (combine: (values: readonly SqlFragment[]) => SqlFragment): AggregateDialect['countDistinct'] =>
  (values, test) =>
    values.length === 1
      ? applyWithFilter('count', sql`distinct ${values[0]}`, test)
      : applyWithFilter('count', sql`distinct ${combine(values)}`, andSql([...notNullTests(values), test]));

const DAY = String.raw`-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12]\d|3[01])`;
const CLOCK = String.raw` (?:[01]\d|2[0-3])(?::[0-5]\d){2}(?:\.\d+)?`;
/** A plain date is left to JavaScript, for which it starts at midnight UTC. */
const POSTGRES_TIME = new RegExp(
  String.raw`^(?:-?infinity|(?!.{10}$)\d{4,6}${DAY}(?:${CLOCK}(?:[+-]\d\d(?::\d\d){0,2})?)?(?: BC)?)$`,
  'i',
);
const MYSQL_TIME = new RegExp(String.raw`^(?:\d{4}${DAY}|0000-00-00)${CLOCK}$`);

const postgres: AggregateDialect = {
  apply: applyWithFilter,
  maxKeyListRows: Infinity,
  listsExists: true,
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
  // Going through text turns a four-byte float into the number that the driver would return.
  comparable: (value, kind) => (kind === 'single' ? sql`${value}::text::float8` : value),
  dateParam: sqlParam,
  printedParam(text, kind) {
    const isSpecial = ['decimal', 'float', 'single'].includes(kind) && /^(?:NaN|-?Infinity)$/.test(text);
    return isSpecial || (kind === 'timestamp' && POSTGRES_TIME.test(text)) ? sqlParam(text) : undefined;
  },
  // Unlike `is not distinct from`, this lets PostgreSQL use a hash join.
  nullSafeEqual: (left, right) => sql`array[${left}] = array[${right}]`,
  keyListTable(rows, columns, from) {
    const typed = columns.map((column) => sql`(select ${column} from ${from} where false)`);
    return valuesSql([joinSql([sql`null`, ...typed]), ...rows]);
  },
};

const when = (test: SqlFragment | undefined, value: SqlFragment) =>
  test ? sql`case when ${test} then ${value} end` : value;
const applyWithCase: ApplyAggregate = (fn, value, test) => sql`${new SqlFragment(fn)}(${when(test, value)})`;

const asDatetime = (value: Date | string) => sql`cast(${sqlParam(value)} as datetime(6))`;

const mysql: AggregateDialect = {
  apply: applyWithCase,
  // MySQL's optimiser treats each row of the list as a query of its own.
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
  dateParam: asDatetime,
  printedParam: (text, kind) => (kind === 'timestamp' && MYSQL_TIME.test(text) ? asDatetime(text) : undefined),
  nullSafeEqual: (left, right) => sql`${left} <=> ${right}`,
  keyListTable(rows, columns, from) {
    const typed = [sql`0`, ...columns].map((column, i) => sql`${column} as ${new SqlFragment(keyListColumnName(i))}`);
    return joinSql([sql`select ${joinSql(typed)} from ${from} where false`, ...rows], ' union all select ');
  },
};

/** Rounds a decimal result to 15 digits, to remove the error of floating-point arithmetic. Null stays null. */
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
  // A column can hold both forms: MikroORM writes milliseconds, and a column's default writes text.
  comparable: (value, kind, local) =>
    kind === 'timestamp'
      ? sql`(case typeof(${value}) when 'text' then round((julianday(${value}${local ? sql`, 'utc'` : EMPTY_SQL}) - 2440587.5) * 86400000) else ${value} end)`
      : value,
  dateParam: sqlParam,
  nullSafeEqual: (left, right) => sql`${left} is ${right}`,
  keyListTable: valuesSql,
};

/** Sums the billions and the remainders separately, as a single sum would overflow at 2^63. */
function splitBigintSum(value: SqlFragment, test: SqlFragment | undefined): SqlFragment[] {
  return [
    applyWithFilter('sum', sql`${value} / 1000000000`, test),
    applyWithFilter('sum', sql`${value} % 1000000000`, test),
  ];
}

/**
 * Sums decimals, which SQLite stores as floats. Values with up to four places are added exactly, as whole
 * ten-thousandths. The second result aggregates the remaining values with `others`.
 */
function tenThousandths(value: SqlFragment, test: SqlFragment | undefined, others: SqlFragment): SqlFragment[] {
  const units = sql`cast(round(${value} * 10000) as integer)`;
  const fits = sql`(abs(${value}) < 1e8 and ${units} / 10000.0 = ${value})`;
  return [
    applyWithFilter('sum', units, andSql([fits, test])),
    sql`${others}${filterClause(andSql([sql`not ${fits}`, test]))}`,
  ];
}

export const AGGREGATE_DIALECTS: Readonly<Record<SqlSyntax, AggregateDialect>> = { postgres, mysql, sqlite };
