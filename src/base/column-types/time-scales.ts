// The order of dates and timestamps, in microseconds. A JavaScript Date loses the microseconds, and for a column
// without a zone also the stored wall-clock time, so `recordLostPrecision` keeps the difference on each row's Date.
import { isString, type Scale } from './codec.ts';

const ISO_TIME =
  /^(\d{4})-(\d\d)-(\d\d)(?:[T ]([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,6}))?)?(Z|[+-](?:0\d|1[0-5])(?::[0-5]\d){0,2})?)?$/;

const DAY_MS = 86_400_000;

interface ParsedTime {
  /** The wall-clock time to the second, in milliseconds since 1970, read as if it were in UTC. */
  readonly wallMs: number;
  readonly micros: number;
  /** The zone's offset from UTC. Undefined if the text names no zone. */
  readonly offsetMs: number | undefined;
}

function offsetOf(zone: string): number {
  if (zone === 'Z') return 0;
  const [hours, minutes = 0, seconds = 0] = zone.slice(1).split(':').map(Number);
  return (zone[0] === '-' ? -1000 : 1000) * (hours * 3600 + minutes * 60 + seconds);
}

function parseTime(text: unknown): ParsedTime | undefined {
  const match = isString(text) && ISO_TIME.exec(text);
  if (!match) return undefined;
  const [, year, month, day, hours = 0, minutes = 0, seconds = 0, fraction = '', zone] = match;
  const midnight = new Date(0);
  midnight.setUTCFullYear(+year, +month - 1, +day);
  if (+year === 0 || midnight.getUTCMonth() !== +month - 1) return undefined;
  return {
    wallMs: midnight.getTime() + (+hours * 3600 + +minutes * 60 + +seconds) * 1000,
    micros: Number(fraction.padEnd(6, '0')),
    offsetMs: zone === undefined ? undefined : offsetOf(zone),
  };
}

function microseconds(ms: number, more: number): number | bigint {
  const sum = ms * 1000 + more;
  if (Number.isSafeInteger(ms * 1000) && Number.isSafeInteger(sum)) return sum;
  const exact = BigInt(ms) * 1000n + BigInt(more);
  return Number.isSafeInteger(Number(exact)) ? Number(exact) : exact;
}

/** A property of a row's Date: the microseconds to add to get the column's value, or NaN if that is not known. */
const LOST_MICROS = Symbol('finderCache.lostMicros');

type AnnotatedDate = Date & { [LOST_MICROS]?: number };

/** Matches the end of a text that a Date holds exactly: it has a zone, and nothing finer than milliseconds. */
const FITS_A_DATE = /:\d\d(?:\.\d{1,3})?[+-]\d\d$/;

/**
 * Records on `date` how it differs from `text`, the database's value from which it was made. Copies of the Date do not
 * carry the record. With `asText`, the database compares the column as text, so the Date gets no point.
 */
export function recordLostPrecision(date: AnnotatedDate, text: string, { asText }: { asText: boolean }): void {
  if (!asText && FITS_A_DATE.test(text)) return;
  const time = asText ? undefined : parseTime(text);
  const lostMicros = time ? (time.wallMs - (time.offsetMs ?? 0) - date.getTime()) * 1000 + time.micros : Number.NaN;
  if (lostMicros !== 0) date[LOST_MICROS] = lostMicros;
}

const INFINITE = new Map<unknown, number>([
  ['infinity', Infinity],
  ['-infinity', -Infinity],
  [Infinity, Infinity],
  [-Infinity, -Infinity],
]);

function placeTime(value: unknown) {
  if (value instanceof Date) {
    const [ms, lostMicros] = [value.getTime(), (value as AnnotatedDate)[LOST_MICROS] ?? 0];
    return Number.isNaN(ms + lostMicros) ? undefined : microseconds(ms, lostMicros);
  }
  const time = parseTime(value);
  return time ? microseconds(time.wallMs - (time.offsetMs ?? 0), time.micros) : INFINITE.get(value);
}

function timeScale(read: (time: ParsedTime) => number | bigint | undefined): Scale {
  return {
    temporal: true,
    place: placeTime,
    bound(text) {
      const time = parseTime(text);
      return time && read(time);
    },
  };
}

/** PostgreSQL's `timestamptz`. Text without a zone depends on the session's zone, and is left to the database. */
export const timestamptzScale = timeScale(({ wallMs, offsetMs, micros }) =>
  offsetMs === undefined ? undefined : microseconds(wallMs - offsetMs, micros),
);

/** PostgreSQL's `timestamp`, which ignores a zone in the text. */
export const timestampScale = timeScale(({ wallMs, micros }) => microseconds(wallMs, micros));

/** PostgreSQL's `date`, which ignores a time of day in the text. */
export const dateScale = timeScale(({ wallMs }) => microseconds(Math.floor(wallMs / DAY_MS) * DAY_MS, 0));

/** MySQL's `date` and `datetime`. Text with a zone is left to the database, as only some servers read the zone. */
export const mysqlTimeScale = timeScale(({ wallMs, offsetMs, micros }) =>
  offsetMs === undefined ? microseconds(wallMs, micros) : undefined,
);

/** A time in SQLite, where MikroORM stores a Date as milliseconds since 1970. */
export const epochMillisScale: Scale = {
  place: (value) => (value instanceof Date ? placeTime(value) : undefined),
  bound: (value) => (Number.isSafeInteger(value) ? microseconds(value as number, 0) : undefined),
};
