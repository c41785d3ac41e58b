// The SQL with which each database does arithmetic on times, for grouping by period. None of it depends on the
// session's time zone.
import { SqlFragment, sql } from '../../base/sql-fragment.ts';
import type { SqlSyntax } from '../sql/lexer.ts';

/** The days from the year 0 to 1970. */
export const EPOCH_DAYS = 719_528;
const EPOCH_SECONDS = EPOCH_DAYS * 86_400;

export interface CalendarDialect {
  /** Gives a time's whole seconds since 1970, reading a time without a zone as UTC. An infinite time gives null. */
  secondsOf(value: SqlFragment): SqlFragment;
  /** Whether a column of this type holds instants, rather than wall-clock times of some zone. */
  holdsInstants(columnType: string): boolean;
  /** Whether a column compares correctly with a Date as MikroORM writes it. */
  readonly comparesDates: boolean;
  /** Integer division, rounded down. The dividend must not be negative. */
  quotient(dividend: SqlFragment, divisor: number): SqlFragment;
  /** What is left of a whole number after division. It is never negative, though the dividend may be. */
  remainder(dividend: SqlFragment, divisor: number): SqlFragment;
  /** Converts seconds since 1970 to the first day of their month, in days since the year 0. */
  monthStartOf(seconds: SqlFragment): SqlFragment;
  /** Gives `values[i]`, where `i` is the number of the ascending `bounds` that are at or below `value`. */
  lookUpByBounds(value: SqlFragment, bounds: readonly number[], values: readonly (number | null)[]): SqlFragment;
}

const list = (values: readonly (number | null)[]) => new SqlFragment(values.map(String).join(','));
const remainder = (dividend: SqlFragment, divisor: number) =>
  sql`(((${dividend}) % ${divisor} + ${divisor}) % ${divisor})`;

const postgres: CalendarDialect = {
  secondsOf: (value) => sql`(case when isfinite(${value}) then floor(date_part('epoch', ${value})) end)`,
  holdsInstants: (type) => /tz|with time zone/i.test(type),
  comparesDates: true,
  quotient: (dividend, divisor) => sql`floor((${dividend}) / ${divisor})`,
  remainder: (dividend, divisor) => remainder(sql`(${dividend})::bigint`, divisor),
  monthStartOf: (seconds) =>
    sql`(date_part('epoch', date_trunc('month', to_timestamp(${seconds}) at time zone 'UTC')) / 86400 + ${EPOCH_DAYS})`,
  lookUpByBounds: (value, bounds, values) =>
    sql`('{${list(values)}}'::int[])[width_bucket(${value}, '{${list(bounds)}}'::float8[]) + 1]`,
};

const mysql: CalendarDialect = {
  secondsOf: (value) => sql`(to_seconds(${value}) - ${EPOCH_SECONDS})`,
  holdsInstants: () => false,
  comparesDates: true,
  quotient: (dividend, divisor) => sql`((${dividend}) div ${divisor})`,
  remainder,
  monthStartOf: (seconds) =>
    sql`to_days(date_format(from_days((${seconds} + ${EPOCH_SECONDS}) div 86400), '%Y-%m-01'))`,
  lookUpByBounds: (value, bounds, values) =>
    sql`cast(elt(interval(${value}, ${list(bounds)}) + 1, ${list(values)}) as signed)`,
};

const sqlite: CalendarDialect = {
  // A cast rounds towards zero, so the milliseconds are counted from the year 0 to keep them positive.
  secondsOf: (value) =>
    sql`(case typeof(${value}) when 'text' then strftime('%s', ${value}) + 0 else cast(${value} / 1000.0 + ${EPOCH_SECONDS} as integer) - ${EPOCH_SECONDS} end)`,
  holdsInstants: () => true,
  comparesDates: false,
  quotient: (dividend, divisor) => sql`cast((${dividend}) / ${divisor}.0 as integer)`,
  remainder,
  monthStartOf: (seconds) => sql`(julianday(${seconds}, 'unixepoch', 'start of month') - 1721059.5)`,
  lookUpByBounds(value, bounds, values) {
    const search = (from: number, to: number): string => {
      if (from === to) return String(values[from]);
      const middle = (from + to) >>> 1;
      return `case when fc_at < ${bounds[middle]} then ${search(from, middle)} else ${search(middle + 1, to)} end`;
    };
    return sql`(select ${new SqlFragment(search(0, bounds.length))} from (select ${value} as fc_at))`;
  },
};

export const CALENDAR_DIALECTS: Readonly<Record<SqlSyntax, CalendarDialect>> = { postgres, mysql, sqlite };
