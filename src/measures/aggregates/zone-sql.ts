// Writes the SQL that moves a time from one zone to another, by looking it up in a list of the changes of offset.
import { type SqlFragment, sql } from '../../base/sql-fragment.ts';
import type { CalendarDialect } from '../../database/dialects/calendar-sql.ts';
import { DAY_SECONDS, shiftsBetween, startOfYear, type TimeZone, type ZoneShifts } from './time-zone.ts';

/** A statement lists changes of offset for these years. If a row lies outside, it is sent again with `ALL_YEARS`. */
const USUAL_YEARS = [1900, 2100] as const;
/** These cover any time: no zone changed before 1800, and rules repeat every 400 years from `REPEATS_FROM`. */
export const ALL_YEARS = [1800, 2600] as const;
const REPEATS_FROM = startOfYear(2200);
export const FOUR_CENTURIES = startOfYear(2600) - REPEATS_FROM;

export type Years = readonly [from: number, to: number];

/** Gives the years to list at first, for rows that are known to lie between these wall times. */
export function likelyYears(first: number | undefined, last: number | undefined): Years {
  const yearOf = (wall: number) => new Date(wall * 1000).getUTCFullYear();
  const clamp = (year: number) => Math.min(Math.max(year, ALL_YEARS[0]), ALL_YEARS[1]);
  const from = clamp(first === undefined ? USUAL_YEARS[0] : yearOf(first) - 1);
  const to = clamp(last === undefined ? USUAL_YEARS[1] : yearOf(last) + 2);
  return from < to ? [from, to] : USUAL_YEARS;
}

/** Shifts the times of one column in one statement. A time outside the `years` may give null. */
export class ZoneSql {
  readonly calendar: CalendarDialect;
  /** Whether any of the SQL that was written holds only for the `years`. */
  isLimited = false;
  readonly #stored: TimeZone;
  readonly #seconds: SqlFragment;
  readonly #years: Years;

  constructor(calendar: CalendarDialect, value: SqlFragment, stored: TimeZone, years: Years) {
    this.calendar = calendar;
    this.#stored = stored;
    this.#seconds = calendar.secondsOf(value);
    this.#years = years;
  }

  /** Writes the column's wall time in a zone. */
  wallIn(zone: TimeZone): SqlFragment {
    if (zone.name === this.#stored.name) return this.#seconds;
    return sql`(${this.#seconds} + ${this.shift(this.#seconds, this.#stored, zone)})`;
  }

  /** Writes the seconds to add to a wall time in `from` to get it in `to`. `adjust` can alter the list of them. */
  shift(wall: SqlFragment, from: TimeZone, to: TimeZone, adjust = (list: ZoneShifts) => list): SqlFragment {
    if (from.fixedOffset !== undefined && to.fixedOffset !== undefined)
      return sql`(${to.fixedOffset - from.fixedOffset})`;
    const { lookUpByBounds, quotient } = this.calendar;
    const { bounds, shifts } = adjust(shiftsBetween(from, to, ...this.#years));
    if (this.#years !== ALL_YEARS) {
      this.isLimited = true;
      const [low, high] = [
        startOfYear(this.#years[0]) + 2 * DAY_SECONDS,
        startOfYear(this.#years[1]) - 2 * DAY_SECONDS,
      ];
      const clamped = bounds.map((bound) => Math.min(Math.max(bound, low), high));
      return lookUpByBounds(wall, [low, ...clamped, high], [null, ...shifts, null]);
    }
    if (bounds.length === 0) return sql`(${shifts[0]})`;
    const repeats = sql`case when ${wall} > ${REPEATS_FROM} then ${quotient(sql`${wall} - ${REPEATS_FROM}`, FOUR_CENTURIES)} else 0 end`;
    return lookUpByBounds(sql`(${wall} - ${repeats} * ${FOUR_CENTURIES})`, bounds, shifts);
  }
}
