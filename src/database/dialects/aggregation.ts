// How each database counts, adds and compares, where SQL's own functions would round or refuse.
import { allOf, joined, NOTHING, param, Sql, sql } from '../../base/sql-text.ts';
import type { Syntax } from '../sql/lexer.ts';

/** What a column holds. `single` is a four-byte float, and `other` has no order. */
export type Kind =
  'integer' | 'bigint' | 'decimal' | 'float' | 'single' | 'boolean' | 'timestamp' | 'date' | 'uuid' | 'text' | 'other';

export const isNumeric = (kind: Kind) => ['integer', 'bigint', 'decimal', 'float', 'single'].includes(kind);

/** Applies an aggregate function, to the rows that meet `test` if there is one. */
export type Apply = (fn: 'count' | 'sum' | 'min' | 'max', value: Sql, test?: Sql) => Sql;

export interface Aggregation {
  readonly apply: Apply;
  /** Rows in one list of owners' keys. */
  readonly maxListed: number;
  countRows(test: Sql | undefined): Sql;
  countDistinct(values: readonly Sql[], test: Sql | undefined): Sql;
  extreme(fn: 'min' | 'max', value: Sql, kind: Kind, test: Sql | undefined): Sql;
  /** A sum to compare and sort by. */
  sum(value: Sql, kind: Kind, test: Sql | undefined): Sql;
  /** A sum to read: a number, or numbers with commas between them that are yet to be added. `~` marks a float. */
  exactSum(value: Sql, kind: Kind, test: Sql | undefined): Sql;
  /** Set if its own average of decimals has 16 digits or more. Beside a sum, that costs less than a count. */
  readonly average?: (value: Sql, test: Sql | undefined) => Sql;
  /** A sum over a count, to compare and sort by: a double, or else a decimal with these many places. */
  quotient(sum: Sql, count: Sql, places: number | undefined): Sql;
  /** The sums of a measure's paths, to compare and sort by. */
  added(sums: readonly Sql[], kind: Kind): Sql;
  /** A value in a form that its driver does not round. */
  unrounded(value: Sql, kind: Kind): Sql;
  /** A value inside a JSON column, as a column of its kind would hold it. */
  fromJson(value: Sql, kind: Kind, scale: number): Sql;
  /** A column's value, in the one form in which it compares rightly. `local` says how to read a time with no zone. */
  comparable(value: Sql, kind: Kind, local: boolean): Sql;
  moment(value: Date): Sql;
  /** Equality for a join, in which null equals null. */
  same(left: Sql, right: Sql): Sql;
  /** A table of `rows`, whose columns have the types and collations of `columns` in `from`. */
  listed(rows: readonly Sql[], columns: readonly Sql[], from: Sql): Sql;
}

/** The names of a list's columns: a row's number, then its key. */
export const listedName = (i: number) => `column${i + 1}`;

const only = (test: Sql | undefined) => (test ? sql` filter (where ${test})` : NOTHING);
const filtered: Apply = (fn, value, test) => sql`${new Sql(fn)}(${value})${only(test)}`;
const summing = (apply: Apply) => (value: Sql, _kind: Kind, test: Sql | undefined) => apply('sum', value, test);
export const present = (values: readonly Sql[]) => values.map((value) => sql`${value} is not null`);
const plus = (sums: readonly Sql[]) => sql`(${joined(sums, ' + ')})`;
const asIs = (value: Sql) => value;
const valuesOf = (rows: readonly Sql[]) => sql`values ${joined(rows.map((row) => sql`(${row})`))}`;

/** For a database that counts one value at a time. `combine` makes one of several, which is never null itself. */
const distinctAs =
  (combine: (values: readonly Sql[]) => Sql): Aggregation['countDistinct'] =>
  (values, test) =>
    values.length === 1
      ? filtered('count', sql`distinct ${values[0]}`, test)
      : filtered('count', sql`distinct ${combine(values)}`, allOf([...present(values), test]));

const postgres: Aggregation = {
  apply: filtered,
  maxListed: Infinity,
  countRows: (test) => filtered('count', sql`*`, test),
  countDistinct: distinctAs((values) => sql`(${joined(values)})`),
  extreme(fn, value, kind, test) {
    if (kind === 'boolean') return sql`${fn === 'min' ? sql`bool_and` : sql`bool_or`}(${value})${only(test)}`;
    return kind === 'uuid'
      ? sql`(${filtered(fn, sql`${value}::text collate "C"`, test)})::uuid`
      : filtered(fn, value, test);
  },
  sum: summing(filtered),
  exactSum: summing(filtered),
  average: (value, test) => sql`avg(${value})${only(test)}`,
  quotient: (sum, count, places) =>
    places === undefined
      ? sql`${sum}::float8 / nullif(${count}, 0)`
      : sql`round(round(${sum}::numeric, ${places + 4}) / nullif(${count}, 0), ${places})`,
  added: plus,
  unrounded: asIs,
  fromJson: (value, kind) => (isNumeric(kind) ? sql`${value}::numeric` : value),
  // By way of its text, a four-byte float is the number that the driver would give.
  comparable: (value, kind) => (kind === 'single' ? sql`${value}::text::float8` : value),
  moment: param,
  // Unlike `is not distinct from`, this can be a hash join.
  same: (left, right) => sql`array[${left}] = array[${right}]`,
  listed(rows, columns, from) {
    const typed = columns.map((column) => sql`(select ${column} from ${from} where false)`);
    return valuesOf([joined([sql`null`, ...typed]), ...rows]);
  },
};

const when = (test: Sql | undefined, value: Sql) => (test ? sql`case when ${test} then ${value} end` : value);
const cased: Apply = (fn, value, test) => sql`${new Sql(fn)}(${when(test, value)})`;

const mysql: Aggregation = {
  apply: cased,
  // Each row is a query of its own to the optimiser.
  maxListed: 2000,
  countRows: (test) => cased('count', test ? sql`1` : sql`*`, test),
  countDistinct: ([first, ...more], test) => sql`count(distinct ${joined([when(test, first), ...more])})`,
  extreme: (fn, value, _kind, test) => cased(fn, value, test),
  sum: summing(cased),
  exactSum: summing(cased),
  quotient: (sum, count, places) =>
    places === undefined
      ? sql`(${sum} + 0e0) / nullif(${count}, 0)`
      : sql`round(cast(${sum} as decimal(65, 30)) / nullif(${count}, 0), ${Math.min(places, 30)})`,
  added: plus,
  unrounded: asIs,
  fromJson(value, kind, scale) {
    const text = sql`(case when json_type(${value}) <> 'NULL' then json_unquote(${value}) end)`;
    if (kind === 'boolean') return sql`(${text} = 'true')`;
    if (kind === 'bigint' || kind === 'decimal') return sql`cast(${text} as decimal(65, ${scale}))`;
    return isNumeric(kind) ? sql`(${text} + 0e0)` : text;
  },
  comparable: (value, kind) => (kind === 'single' ? sql`(concat(${value}) + 0e0)` : value),
  moment: (value) => sql`cast(${param(value)} as datetime(6))`,
  same: (left, right) => sql`${left} <=> ${right}`,
  listed(rows, columns, from) {
    const typed = [sql`0`, ...columns].map((column, i) => sql`${column} as ${new Sql(listedName(i))}`);
    return joined([sql`select ${joined(typed)} from ${from} where false`, ...rows], ' union all select ');
  },
};

/** Takes off what arithmetic on binary fractions has put on. A null stays one. */
const tidied = (sum: Sql, kind: Kind) => (kind === 'decimal' ? sql`(printf('%.15g', ${sum}) + 0 * ${sum})` : sum);

const sqlite: Aggregation = {
  apply: filtered,
  maxListed: Infinity,
  countRows: (test) => filtered('count', sql`*`, test),
  countDistinct: distinctAs((values) =>
    joined(
      values.map((value) => sql`quote(${value})`),
      " || ',' || ",
    ),
  ),
  extreme: (fn, value, _kind, test) => filtered(fn, value, test),
  sum(value, kind, test) {
    if (kind === 'bigint') return sql`(${joined(halves(value, test), ' * 1000000000 + ')})`;
    if (kind !== 'decimal') return filtered('sum', value, test);
    const [units, others] = tenThousandths(value, test, sql`sum(${value})`);
    return sql`coalesce(${units} / 10000.0 + coalesce(${others}, 0), ${others})`;
  },
  exactSum(value, kind, test) {
    if (kind === 'bigint') return joined(halves(value, test), " || 'e9,' || ");
    if (kind !== 'decimal') return filtered('sum', value, test);
    const spelt = sql`case typeof(${value}) when 'real' then printf('~%!.17g', ${value}) else ${value} end`;
    const [units, others] = tenThousandths(value, test, sql`group_concat(${spelt})`);
    return sql`coalesce(${units} || 'e-4' || coalesce(',' || ${others}, ''), ${others})`;
  },
  quotient: (sum, count, places) =>
    tidied(sql`(${sum} * 1.0 / nullif(${count}, 0))`, places === undefined ? 'float' : 'decimal'),
  added: (sums, kind) => tidied(plus(sums), kind),
  unrounded: (value, kind) => (kind === 'bigint' ? sql`cast(${value} as text)` : value),
  fromJson: (value, kind) => (isNumeric(kind) ? sql`cast(${value} as numeric)` : value),
  // MikroORM writes milliseconds, and a column's default writes text.
  comparable: (value, kind, local) =>
    kind === 'timestamp'
      ? sql`(case typeof(${value}) when 'text' then round((julianday(${value}${local ? sql`, 'utc'` : NOTHING}) - 2440587.5) * 86400000) else ${value} end)`
      : value,
  moment: param,
  same: (left, right) => sql`${left} is ${right}`,
  listed: valuesOf,
};

/** In two sums, as one would overflow at 2^63. */
function halves(value: Sql, test: Sql | undefined): Sql[] {
  return [filtered('sum', sql`${value} / 1000000000`, test), filtered('sum', sql`${value} % 1000000000`, test)];
}

/** SQLite keeps a decimal as a float. Those with up to four places are added as integers, and the rest by `others`. */
function tenThousandths(value: Sql, test: Sql | undefined, others: Sql): Sql[] {
  const units = sql`cast(round(${value} * 10000) as integer)`;
  const fits = sql`(abs(${value}) < 1e8 and ${units} / 10000.0 = ${value})`;
  return [filtered('sum', units, allOf([fits, test])), sql`${others}${only(allOf([sql`not ${fits}`, test]))}`];
}

export const AGGREGATION: Readonly<Record<Syntax, Aggregation>> = { postgres, mysql, sqlite };
