// Scales for dates and timestamps, in microseconds. A Date keeps neither those nor, without a zone, the wall time.
import { isString, type Scale } from './codec.ts';

const ISO_TIME =
  /^(\d{4})-(\d\d)-(\d\d)(?:[T ]([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,6}))?)?(Z|[+-](?:0\d|1[0-5])(?::[0-5]\d){0,2})?)?$/;

const DAY_MS = 86_400_000;

interface ParsedTime {
  /** The time on the wall, as if it were in UTC, to the second. */
  readonly wallMs: number;
  readonly micros: number;
  /** Absent if the text names no zone. */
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

/** On a row's Date: how many microseconds its column is ahead of it, or NaN if that is not known. */
const LOST_MICROS = Symbol('finderCache.ahead');

type AnnotatedDate = Date & { [LOST_MICROS]?: number };

/** To the millisecond and with a zone, which is all that a Date holds. */
const FITS_A_DATE = /:\d\d(?:\.\d{1,3})?[+-]\d\d$/;

/** Keeps on `date` what was lost as it was made of the database's `text`. Copies of it do not carry that. */
export function recordLostPrecision(date: AnnotatedDate, text: string, { asText }: { asText: boolean }): void {
  if (!asText && FITS_A_DATE.test(text)) return;
  const moment = asText ? undefined : parseTime(text);
  const ahead = moment ? (moment.wallMs - (moment.offsetMs ?? 0) - date.getTime()) * 1000 + moment.micros : Number.NaN;
  if (ahead !== 0) date[LOST_MICROS] = ahead;
}

const INFINITE = new Map<unknown, number>([
  ['infinity', Infinity],
  ['-infinity', -Infinity],
  [Infinity, Infinity],
  [-Infinity, -Infinity],
]);

function placeTime(value: unknown) {
  if (value instanceof Date) {
    const [ms, ahead] = [value.getTime(), (value as AnnotatedDate)[LOST_MICROS] ?? 0];
    return Number.isNaN(ms + ahead) ? undefined : microseconds(ms, ahead);
  }
  const moment = parseTime(value);
  return moment ? microseconds(moment.wallMs - (moment.offsetMs ?? 0), moment.micros) : INFINITE.get(value);
}

function timeScale(read: (moment: ParsedTime) => number | bigint | undefined): Scale {
  return {
    temporal: true,
    place: placeTime,
    bound(text) {
      const moment = parseTime(text);
      return moment && read(moment);
    },
  };
}

/** `timestamptz`. Text without a zone is read in the session's. */
export const timestamptzScale = timeScale(({ wallMs, offsetMs, micros }) =>
  offsetMs === undefined ? undefined : microseconds(wallMs - offsetMs, micros),
);

/** PostgreSQL's `timestamp`, which ignores a zone. */
export const timestampScale = timeScale(({ wallMs, micros }) => microseconds(wallMs, micros));

/** PostgreSQL's `date`, which ignores a time of day. */
export const dateScale = timeScale(({ wallMs }) => microseconds(Math.floor(wallMs / DAY_MS) * DAY_MS, 0));

/** MySQL's `date` and `datetime`. Whether it reads a zone depends on the server. */
export const mysqlTimeScale = timeScale(({ wallMs, offsetMs, micros }) =>
  offsetMs === undefined ? microseconds(wallMs, micros) : undefined,
);

/** SQLite, to which MikroORM writes a Date as milliseconds. */
export const epochMillisScale: Scale = {
  place: (value) => (value instanceof Date ? placeTime(value) : undefined),
  bound: (value) => (Number.isSafeInteger(value) ? microseconds(value as number, 0) : undefined),
};
