import type { Platform } from '@mikro-orm/core';
import { showValue } from '../../base/errors.ts';
import { getOrInsert } from '../../base/maps.ts';
import { andSql, type SqlFragment, sql, sqlParam } from '../../base/sql-fragment.ts';
import { CALENDAR_DIALECTS, type CalendarDialect } from '../../database/dialects/calendar-sql.ts';
import { dialectOf } from '../../mikro-orm/create-sql-client.ts';
import type { ErrorSubject } from '../definition.ts';
import { numberLiteral, type ScalarType, storageZoneOf } from '../scalar-type.ts';
import { CYCLES, type Cycle, type Moment, modulo, PERIODS, type Periods, WEEKDAYS } from './periods.ts';
import { DAY_SECONDS, localZoneName, startOfYear, TimeZone } from './time-zone.ts';
import { ALL_YEARS, likelyYears, ZoneSql } from './zone-sql.ts';

export interface BucketOptions {
  readonly period: string;
  readonly timeZone?: string;
  readonly weekStart?: string;
  readonly from?: Date | string;
  readonly to?: Date | string;
}

/** The number that SQL gives a row outside the years that the statement lists. */
export const OUTSIDE_USUAL_YEARS = -1_000_000_000_000_000;
const MAX_FILLED = 100_000;

const isoDay = (seconds: number) => new Date(seconds * 1000).toISOString().slice(0, 10);

/**
 * Groups one date or time column by a period or a cycle. SQL gives each row the number of its period, or of its slot in
 * the cycle, and this class turns the numbers into the group's values.
 */
export class PeriodBuckets {
  /** The numbers of the periods that `from` and `to` lie in. */
  readonly #first: number | undefined;
  readonly #last: number | undefined;
  readonly #subject: ErrorSubject;
  readonly #periods: Periods;
  readonly #cycle: Cycle | undefined;
  /** The slot of the cycle that sorts first. */
  readonly #firstSlot: number;
  readonly #zone: TimeZone;
  /** The zone in which the column is written. For a date it is the result's zone, as dates are never shifted. */
  readonly #storageZone: TimeZone;
  readonly #isDate: boolean;
  readonly #calendar: CalendarDialect;
  readonly #starts = new Map<number, Moment>();

  constructor(options: BucketOptions, valueType: ScalarType, platform: Platform, subject: ErrorSubject) {
    const { period, timeZone = 'UTC', weekStart = 'monday', from, to } = options;
    const firstDay = WEEKDAYS.indexOf(weekStart.toLowerCase()) + 1;
    this.#subject = subject;
    this.#zone = this.#zoneNamed(timeZone);
    this.#cycle = CYCLES[period];
    this.#periods = PERIODS[this.#cycle?.of ?? (period as keyof typeof PERIODS)](this.#zone, firstDay);
    this.#firstSlot = period === 'dayOfWeek' ? firstDay : (this.#cycle?.lowest ?? 0);
    this.#isDate = valueType.kind === 'date';
    this.#calendar = CALENDAR_DIALECTS[dialectOf(platform).syntax];
    const written = this.#calendar.holdsInstants(valueType.prop.columnTypes[0]) ? 'Z' : storageZoneOf(platform);
    this.#storageZone = this.#isDate ? this.#zone : TimeZone.named(written ?? localZoneName());
    this.#first = from === undefined ? undefined : this.#endOfRange(from, 'from');
    this.#last = to === undefined ? undefined : this.#endOfRange(to, 'to');
    if (this.#first !== undefined && this.#last !== undefined) this.#checkSpan(this.#first, this.#last, { from, to });
  }

  get fillsGaps(): boolean {
    return this.#first !== undefined || this.#last !== undefined;
  }

  /** Writes the SQL for a value's number. If that `isLimited`, it can give `OUTSIDE_USUAL_YEARS`. */
  numberSql(value: SqlFragment, allYears: boolean): { number: SqlFragment; isLimited: boolean } {
    const cycle = this.#cycle;
    const [start, end] = this.#range();
    const years = allYears ? ALL_YEARS : likelyYears(start?.wall, end?.wall);
    const column = new ZoneSql(this.#calendar, value, this.#storageZone, years);
    const number = cycle
      ? sql`(${this.#calendar.remainder(cycle.countSql(column, this.#zone), cycle.size)} + ${cycle.lowest})`
      : this.#periods.numberSql(column);
    const { isLimited } = column;
    const outside = sql`case when ${value} is not null then ${OUTSIDE_USUAL_YEARS} end`;
    return { number: isLimited ? sql`coalesce(${number}, ${outside})` : number, isLimited };
  }

  /** Writes a test of whether a value lies in the periods from `from` to `to`, in a form that can use an index. */
  rangeTest(value: SqlFragment): SqlFragment | undefined {
    const { comparesDates, secondsOf } = this.#calendar;
    const bound = ({ wall, instant }: Moment) => {
      if (!comparesDates) return sql`${this.#isDate ? wall : instant}`;
      return sqlParam(this.#isDate ? isoDay(wall) : new Date(this.#storageZone.firstStorableFrom(instant) * 1000));
    };
    const left = comparesDates ? value : secondsOf(value);
    const [start, end] = this.#range();
    return andSql([start && sql`${left} >= ${bound(start)}`, end && sql`${left} < ${bound(end)}`]);
  }

  /** Gives what a number sorts by. The days of the week go round from `weekStart`. */
  rankOf(number: number): number {
    return this.#cycle ? modulo(number - this.#firstSlot, this.#cycle.size) : number;
  }

  rankSql(number: SqlFragment): SqlFragment {
    return this.#cycle ? this.#calendar.remainder(sql`${number} - ${this.#firstSlot}`, this.#cycle.size) : number;
  }

  /** Gives the group's value for a number. */
  read(number: number): Date | number {
    return this.#cycle ? number : new Date(this.#startOf(number).instant * 1000);
  }

  /**
   * Gives the number to compare with in place of a user's value. A time after the start of its period falls between two
   * numbers. Undefined if the value is of the wrong type.
   */
  numberFor(given: unknown): number | undefined {
    if (this.#cycle) return numberLiteral(given) && Number.isFinite(Number(given)) ? Number(given) : undefined;
    const instant = this.#momentOf(given)?.instant;
    if (instant === undefined) return undefined;
    const number = this.#periods.numberAt({ instant, wall: this.#zone.wallOf(instant) });
    return instant === this.#startOf(number).instant ? number : number + 0.5;
  }

  /** Lists the numbers of all the periods in the result, given the numbers of those that have rows. */
  numbersToShow(found: ReadonlySet<number>): number[] {
    const cycle = this.#cycle;
    if (cycle) return Array.from({ length: cycle.size }, (_, i) => cycle.lowest + i);
    const known = [...found, ...[this.#first ?? [], this.#last ?? []].flat()];
    const [first, last] = [known.reduce((a, b) => Math.min(a, b)), known.reduce((a, b) => Math.max(a, b))];
    this.#checkSpan(first, last, { from: this.read(first), to: this.read(last) });
    const numbers = [];
    for (let number = first, next: number; number <= last; number = next) {
      next = this.#periods.after(number);
      // A day that never happened is left out: a zone that moves across the date line skips one.
      if (found.has(number) || this.#startOf(number).instant < this.#startOf(next).instant) numbers.push(number);
    }
    return numbers;
  }

  #startOf(number: number): Moment {
    return getOrInsert(this.#starts, number, () => this.#periods.startOf(number));
  }

  #range(): [start: Moment | undefined, end: Moment | undefined] {
    return [
      this.#first === undefined ? undefined : this.#startOf(this.#first),
      this.#last === undefined ? undefined : this.#startOf(this.#periods.after(this.#last)),
    ];
  }

  /** Gives the number of the period that `from` or `to` lies in. A bare date as `to` takes in the whole of its day. */
  #endOfRange(given: Date | string, option: 'from' | 'to'): number {
    const moment = this.#momentOf(given, option === 'to');
    if (moment) return this.#periods.numberAt(moment);
    const remedy = "Give a Date or text such as '2026-03-01', in the years 100 to 9998";
    throw this.#subject.error('INVALID_OPTION', `has ${showValue(given)} as '${option}'. ${remedy}.`, given);
  }

  /** Reads a user's time. Text with no offset, such as '2026-03-01', is in the result's zone. */
  #momentOf(given: unknown, endOfDay = false): Moment | undefined {
    const text = typeof given === 'string' ? given.trim() : '';
    const [, day, time, offset] = /^(\d{4}-\d\d-\d\d)(?:[T ]([\d:.]+)(Z|[+-][\d:]+)?)?$/.exec(text) ?? [];
    const seconds =
      (given instanceof Date ? given.getTime() : Date.parse(`${day}T${time ?? '00:00'}${offset ?? 'Z'}`)) / 1000;
    if (!(seconds >= startOfYear(100) && seconds < startOfYear(9999))) return undefined;
    if (day && isoDay(Date.parse(day) / 1000) !== day) return undefined;
    if (!day || offset) return { instant: seconds, wall: this.#zone.wallOf(seconds) };
    if (time || !endOfDay) return { instant: this.#zone.instantOf(seconds), wall: seconds };
    return { instant: this.#zone.instantOf(seconds + DAY_SECONDS) - 1, wall: seconds + DAY_SECONDS - 1 };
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
    if (this.#cycle || last - first < MAX_FILLED * this.#periods.step) return;
    const predicate = `has ${showValue(range)}, which is over ${MAX_FILLED} periods. Narrow it, or use a longer period.`;
    throw this.#subject.error('INVALID_OPTION', predicate, range);
  }
}
