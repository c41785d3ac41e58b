import type { Platform } from '@mikro-orm/core';
import { showValue } from '../../base/errors.ts';
import { getOrInsert } from '../../base/maps.ts';
import { andSql, type SqlFragment, sql, sqlParam } from '../../base/sql-fragment.ts';
import { CALENDAR_DIALECTS, type CalendarDialect, EPOCH_DAYS } from '../../database/dialects/calendar-sql.ts';
import { dialectOf } from '../../mikro-orm/create-sql-client.ts';
import type { ErrorSubject } from '../definition.ts';
import { type ScalarType, storageZoneOf } from '../scalar-type.ts';
import { DAY_SECONDS, localZoneName, shiftsBetween, startOfYear, TimeZone } from './time-zone.ts';

/**
 * The length of each period, in months or in days. Days are counted from the start of the year 0, which was a Saturday,
 * and `lead` shifts that count so that weeks start on Monday.
 */
export const PERIODS = {
  day: { months: false, length: 1, lead: 0 },
  week: { months: false, length: 7, lead: 5 },
  month: { months: true, length: 1, lead: 0 },
  quarter: { months: true, length: 3, lead: 0 },
  year: { months: true, length: 12, lead: 0 },
} as const;

export interface BucketOptions {
  readonly period: keyof typeof PERIODS;
  readonly timeZone?: string;
  readonly from?: Date | string;
  readonly to?: Date | string;
}

/** A statement lists changes of offset for these years. If a row lies outside, it is sent again with `ALL_YEARS`. */
const USUAL_YEARS = [1900, 2100] as const;
/** These cover any time: no zone changed before 1800, and rules repeat every 400 years from `FIRST_REPEATING_YEAR`. */
const ALL_YEARS = [1800, 2600] as const;
const FIRST_REPEATING_YEAR = 2200;
const CYCLE_SECONDS = startOfYear(FIRST_REPEATING_YEAR + 400) - startOfYear(FIRST_REPEATING_YEAR);
const CYCLE_MONTHS = 400 * 12;
/** The period number that SQL gives a row outside the years that the statement lists. */
export const OUTSIDE_USUAL_YEARS = -1_000_000_000;
const MAX_FILLED = 100_000;

const isoDay = (seconds: number) => new Date(seconds * 1000).toISOString().slice(0, 10);

/**
 * Groups one date or time column by day, week, month, quarter or year. SQL gives each row the number of its period, and
 * this class turns the numbers back into dates. A "wall" time is what a zone's clocks show, in seconds since 1970.
 */
export class PeriodBuckets {
  /** The numbers of the periods that `from` and `to` lie in. */
  readonly first: number | undefined;
  readonly last: number | undefined;
  readonly #subject: ErrorSubject;
  readonly #unit: (typeof PERIODS)[keyof typeof PERIODS];
  readonly #zone: TimeZone;
  /** The zone in which the column is written. For a date it is the result's zone, as dates are never shifted. */
  readonly #storageZone: TimeZone;
  readonly #isDate: boolean;
  readonly #calendar: CalendarDialect;
  readonly #starts = new Map<number, number>();

  constructor(
    { period, timeZone = 'UTC', from, to }: BucketOptions,
    valueType: ScalarType,
    platform: Platform,
    subject: ErrorSubject,
  ) {
    this.#subject = subject;
    this.#unit = PERIODS[period];
    this.#zone = this.#zoneNamed(timeZone);
    this.#isDate = valueType.kind === 'date';
    this.#calendar = CALENDAR_DIALECTS[dialectOf(platform).syntax];
    const written = this.#calendar.holdsInstants(valueType.prop.columnTypes[0]) ? 'Z' : storageZoneOf(platform);
    this.#storageZone = this.#isDate ? this.#zone : TimeZone.named(written ?? localZoneName());
    this.first = from === undefined ? undefined : this.#numberOf(this.#wallOf(from, 'from'));
    this.last = to === undefined ? undefined : this.#numberOf(this.#wallOf(to, 'to'));
    if (this.first !== undefined && this.last !== undefined) this.#checkSpan(this.first, this.last, { from, to });
  }

  get fillsGaps(): boolean {
    return this.first !== undefined || this.last !== undefined;
  }

  /** Writes the SQL for the number of the period that a value lies in. */
  numberSql(value: SqlFragment, allYears: boolean): SqlFragment {
    const calendar = this.#calendar;
    const { months, length, lead } = this.#unit;
    const seconds = calendar.secondsOf(value);
    const shift = this.#shiftSql(seconds, allYears);
    const wall = shift ? sql`(${seconds} + ${shift})` : seconds;
    // The day in the middle of the month is divided by the average length of a month. That gives the month's number, as
    // the calendar never drifts half a month from the average.
    const number = months
      ? calendar.quotient(
          sql`(${calendar.monthStartOf(wall)} + 15) * ${CYCLE_MONTHS}`,
          length * (CYCLE_SECONDS / DAY_SECONDS),
        )
      : calendar.quotient(sql`${wall} + ${(EPOCH_DAYS + lead) * DAY_SECONDS}`, length * DAY_SECONDS);
    return allYears || !shift
      ? number
      : sql`coalesce(${number}, case when ${value} is not null then ${OUTSIDE_USUAL_YEARS} end)`;
  }

  /** Writes a test of whether a value lies in the periods from `from` to `to`, in a form that can use an index. */
  rangeTest(value: SqlFragment): SqlFragment | undefined {
    const { comparesDates, secondsOf } = this.#calendar;
    const bound = (number: number) => {
      const wall = this.#wallAt(number);
      if (!comparesDates) return sql`${this.#isDate ? wall : this.#zone.instantOf(wall)}`;
      return sqlParam(this.#isDate ? isoDay(wall) : this.startOf(number));
    };
    const left = comparesDates ? value : secondsOf(value);
    return andSql([
      this.first === undefined ? undefined : sql`${left} >= ${bound(this.first)}`,
      this.last === undefined ? undefined : sql`${left} < ${bound(this.last + 1)}`,
    ]);
  }

  startOf(number: number): Date {
    return new Date(getOrInsert(this.#starts, number, () => this.#zone.instantOf(this.#wallAt(number)) * 1000));
  }

  /** Lists the numbers of all the periods in the result, given the numbers of those that have rows. */
  numbersToShow(found: readonly number[]): number[] {
    const known = [...found, ...[this.first ?? [], this.last ?? []].flat()];
    const [first, last] = [known.reduce((a, b) => Math.min(a, b)), known.reduce((a, b) => Math.max(a, b))];
    this.#checkSpan(first, last, { from: this.startOf(first), to: this.startOf(last) });
    const all = Array.from({ length: last - first + 1 }, (_, i) => first + i);
    const hasRows = new Set(found);
    // A day that never happened is left out: a zone that moves across the date line skips one.
    return all.filter((number) => hasRows.has(number) || this.startOf(number) < this.startOf(number + 1));
  }

  /** Writes the seconds to add to a stored time to get it in the result's zone. Undefined for the same zone. */
  #shiftSql(seconds: SqlFragment, allYears: boolean): SqlFragment | undefined {
    const [stored, shown] = [this.#storageZone, this.#zone];
    if (stored.name === shown.name) return undefined;
    if (stored.fixedOffset !== undefined && shown.fixedOffset !== undefined)
      return sql`(${shown.fixedOffset - stored.fixedOffset})`;
    const [from, to] = allYears ? ALL_YEARS : this.#likelyYears();
    const { bounds, shifts } = shiftsBetween(stored, shown, from, to);
    const { lookUpByBounds, quotient } = this.#calendar;
    if (!allYears) {
      const [low, high] = [startOfYear(from) + 2 * DAY_SECONDS, startOfYear(to) - 2 * DAY_SECONDS];
      const clamped = bounds.map((bound) => Math.min(Math.max(bound, low), high));
      return lookUpByBounds(seconds, [low, ...clamped, high], [null, ...shifts, null]);
    }
    const start = startOfYear(FIRST_REPEATING_YEAR);
    const cycles = sql`case when ${seconds} > ${start} then ${quotient(sql`${seconds} - ${start}`, CYCLE_SECONDS)} else 0 end`;
    return bounds.length === 0
      ? sql`(${shifts[0]})`
      : lookUpByBounds(sql`(${seconds} - ${cycles} * ${CYCLE_SECONDS})`, bounds, shifts);
  }

  #likelyYears(): readonly [number, number] {
    const yearOf = (number: number) => new Date(this.#wallAt(number) * 1000).getUTCFullYear();
    const [low, high] = USUAL_YEARS;
    const clamp = (year: number) => Math.min(Math.max(year, ALL_YEARS[0]), ALL_YEARS[1]);
    const from = clamp(this.first === undefined ? low : yearOf(this.first) - 1);
    const to = clamp(this.last === undefined ? high : yearOf(this.last + 1) + 2);
    return from < to ? [from, to] : USUAL_YEARS;
  }

  #numberOf(wall: number): number {
    const { months, length, lead } = this.#unit;
    const date = new Date(wall * 1000);
    const units = months
      ? date.getUTCFullYear() * 12 + date.getUTCMonth()
      : Math.floor(wall / DAY_SECONDS) + EPOCH_DAYS + lead;
    return Math.floor(units / length);
  }

  /** Gives the wall time at which a period starts. */
  #wallAt(number: number): number {
    const { months, length, lead } = this.#unit;
    return months
      ? new Date(0).setUTCFullYear(0, number * length) / 1000
      : (number * length - lead - EPOCH_DAYS) * DAY_SECONDS;
  }

  /** Reads `from` or `to` as a wall time. Text with no offset, such as '2026-03-01', is in the result's zone. */
  #wallOf(given: Date | string, option: string): number {
    const [, day, time, offset] =
      /^(\d{4}-\d\d-\d\d)(?:[T ]([\d:.]+)(Z|[+-][\d:]+)?)?$/.exec(String(given).trim()) ?? [];
    const seconds =
      (given instanceof Date ? given.getTime() : Date.parse(`${day}T${time ?? '00:00'}${offset ?? 'Z'}`)) / 1000;
    const isReal = given instanceof Date || (!Number.isNaN(seconds) && isoDay(Date.parse(day) / 1000) === day);
    if (!isReal || !(seconds >= startOfYear(100) && seconds < startOfYear(9999))) {
      const remedy = "Give a Date or text such as '2026-03-01', in the years 100 to 9998";
      throw this.#subject.error('INVALID_OPTION', `has ${showValue(given)} as '${option}'. ${remedy}.`, given);
    }
    return given instanceof Date || offset ? seconds + this.#zone.offsetAt(seconds) : seconds;
  }

  #zoneNamed(name: string): TimeZone {
    try {
      return TimeZone.named(name);
    } catch {
      const remedy = "Give a name such as 'Europe/Oslo' or 'UTC', or an offset such as '+02:00'";
      throw this.#subject.error(
        'INVALID_OPTION',
        `has the time zone ${showValue(name)}, which is unknown. ${remedy}.`,
        name,
      );
    }
  }

  #checkSpan(first: number, last: number, range: object): void {
    if (last < first) throw this.#subject.error('INVALID_OPTION', `has ${showValue(range)}. Put 'from' first.`, range);
    if (last - first < MAX_FILLED) return;
    const predicate = `has ${showValue(range)}, which is over ${MAX_FILLED} periods. Narrow it, or use a longer period.`;
    throw this.#subject.error('INVALID_OPTION', predicate, range);
  }
}
