// How each kind of period is numbered, in SQL and in JavaScript. Later periods have higher numbers.
import { type SqlFragment, sql } from '../../base/sql-fragment.ts';
import { EPOCH_DAYS } from '../../database/dialects/calendar-sql.ts';
import { DAY_SECONDS, TimeZone, type ZoneShifts } from './time-zone.ts';
import { FOUR_CENTURIES, type ZoneSql } from './zone-sql.ts';

/** In the order of ISO 8601, in which Monday is 1. */
export const WEEKDAYS = ['monday', 'tuesday', 'wednesday', 'thursday', 'friday', 'saturday', 'sunday'];

/** A time as an instant, and as the zone's clocks show it. Both are in seconds since 1970. */
export interface Moment {
  readonly instant: number;
  readonly wall: number;
}

export interface Periods {
  /** The usual difference between the numbers of two periods in a row. */
  readonly step: number;
  numberSql(column: ZoneSql): SqlFragment;
  numberAt(moment: Moment): number;
  startOf(number: number): Moment;
  after(number: number): number;
}

export const modulo = (dividend: number, divisor: number) => ((dividend % divisor) + divisor) % divisor;

const calendarPeriods = (
  zone: TimeZone,
  numberSql: Periods['numberSql'],
  numberOf: (wall: number) => number,
  wallAt: (number: number) => number,
): Periods => ({
  step: 1,
  numberSql,
  numberAt: ({ wall }) => numberOf(wall),
  startOf: (number) => ({ wall: wallAt(number), instant: zone.instantOf(wallAt(number)) }),
  after: (number) => number + 1,
});

/** Days are counted from the start of the year 0, which was a Saturday. `lead` shifts that count, to start weeks. */
function days(zone: TimeZone, length: number, lead: number): Periods {
  const [origin, seconds] = [(EPOCH_DAYS + lead) * DAY_SECONDS, length * DAY_SECONDS];
  return calendarPeriods(
    zone,
    (column) => column.calendar.quotient(sql`${column.wallIn(zone)} + ${origin}`, seconds),
    (wall) => Math.floor((wall + origin) / seconds),
    (number) => number * seconds - origin,
  );
}

function months(zone: TimeZone, length: number): Periods {
  return calendarPeriods(
    zone,
    // The day in the middle of the month is divided by the average length of a month. That gives the month's number, as
    // the calendar never drifts half a month from the average.
    (column) =>
      column.calendar.quotient(
        sql`(${column.calendar.monthStartOf(column.wallIn(zone))} + 15) * ${400 * 12}`,
        length * (FOUR_CENTURIES / DAY_SECONDS),
      ),
    (wall) => {
      const date = new Date(wall * 1000);
      return Math.floor((date.getUTCFullYear() * 12 + date.getUTCMonth()) / length);
    },
    (number) => new Date(0).setUTCFullYear(0, number * length) / 1000,
  );
}

/**
 * Hours or minutes, numbered by the instants at which they start, so that an hour which the clocks repeat is two. Where
 * the clocks move by a part of the length, as by half an hour, one period ends and the next begins at that change.
 */
function clockPeriods(zone: TimeZone, length: number): Periods {
  const utc = TimeZone.named('UTC');
  const wholeAtOrBefore = (instant: number) => instant - modulo(zone.wallOf(instant), length);
  const cutBetween = (from: number, to: number) =>
    (zone.offsetAt(from) - zone.offsetAt(to)) % length === 0 ? undefined : zone.firstChange(from, to);
  /** Keeps only the changes that cut a period, and gives the rest of that period an offset that starts it there. */
  const withCuts = ({ bounds, shifts }: ZoneShifts): ZoneShifts => {
    const steps = bounds.flatMap((at, i) => {
      const offset = shifts[i + 1];
      if ((offset - shifts[i]) % length === 0) return [];
      return [
        [at, modulo(-at, length)],
        [at + modulo(-(at + offset), length), offset],
      ];
    });
    return { bounds: steps.map(([at]) => at), shifts: [shifts[0], ...steps.map(([, offset]) => offset)] };
  };
  return {
    step: length,
    numberSql(column) {
      const instant = column.wallIn(utc);
      const wall = sql`${instant} + ${column.shift(instant, utc, zone, withCuts)}`;
      return sql`(${instant} - ${column.calendar.remainder(wall, length)})`;
    },
    numberAt(moment) {
      const instant = Math.floor(moment.instant);
      const start = wholeAtOrBefore(instant);
      return cutBetween(start, instant) ?? start;
    },
    startOf: (instant) => ({ instant, wall: zone.wallOf(instant) }),
    after(start) {
      const end = wholeAtOrBefore(start) + length;
      return cutBetween(start, end) ?? end;
    },
  };
}

/** `weekStart` is a day's ISO number. */
export const PERIODS = {
  day: (zone) => days(zone, 1, 0),
  week: (zone, weekStart) => days(zone, 7, modulo(6 - weekStart, 7)),
  month: (zone) => months(zone, 1),
  quarter: (zone) => months(zone, 3),
  year: (zone) => months(zone, 12),
  hour: (zone) => clockPeriods(zone, 3600),
  minute: (zone) => clockPeriods(zone, 60),
} satisfies Record<string, (zone: TimeZone, weekStart: number) => Periods>;

/** Gives the periods of one kind the numbers of `size` slots, over and over. */
export interface Cycle {
  readonly of: keyof typeof PERIODS;
  readonly lowest: number;
  readonly size: number;
  /** Writes a count of the periods that is a multiple of `size` in the lowest slot. */
  countSql(column: ZoneSql, zone: TimeZone): SqlFragment;
}

export const CYCLES: Readonly<Record<string, Cycle>> = {
  hourOfDay: {
    of: 'hour',
    lowest: 0,
    size: 24,
    countSql: (column, zone) =>
      column.calendar.quotient(column.calendar.remainder(column.wallIn(zone), DAY_SECONDS), 3600),
  },
  dayOfWeek: { of: 'day', lowest: 1, size: 7, countSql: (column, zone) => days(zone, 1, 5).numberSql(column) },
  monthOfYear: { of: 'month', lowest: 1, size: 12, countSql: (column, zone) => months(zone, 1).numberSql(column) },
};
