// Scales for dates and timestamps, in microseconds. A Date keeps neither those nor, without a zone, the wall time.
import { isString, type Scale } from './codec.ts';

const MOMENT =
  /^(\d{4})-(\d\d)-(\d\d)(?:[T ]([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,6}))?)?(Z|[+-](?:0\d|1[0-5])(?::[0-5]\d){0,2})?)?$/;

const DAY_MS = 86_400_000;

interface Moment {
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

function parse(text: unknown): Moment | undefined {
  const match = isString(text) && MOMENT.exec(text);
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
const AHEAD = Symbol('finderCache.ahead');

type Noted = Date & { [AHEAD]?: number };

/** To the millisecond and with a zone, which is all that a Date holds. */
const FITS_A_DATE = /:\d\d(?:\.\d{1,3})?[+-]\d\d$/;

/** Keeps on `date` what was lost as it was made of the database's `text`. Copies of it do not carry that. */
export function noteLost(date: Noted, text: string, { asText }: { asText: boolean }): void {
  if (!asText && FITS_A_DATE.test(text)) return;
  const moment = asText ? undefined : parse(text);
  const ahead = moment ? (moment.wallMs - (moment.offsetMs ?? 0) - date.getTime()) * 1000 + moment.micros : Number.NaN;
  if (ahead !== 0) date[AHEAD] = ahead;
}

const INFINITE = new Map<unknown, number>([
  ['infinity', Infinity],
  ['-infinity', -Infinity],
  [Infinity, Infinity],
  [-Infinity, -Infinity],
]);

function place(value: unknown) {
  if (value instanceof Date) {
    const [ms, ahead] = [value.getTime(), (value as Noted)[AHEAD] ?? 0];
    return Number.isNaN(ms + ahead) ? undefined : microseconds(ms, ahead);
  }
  const moment = parse(value);
  return moment ? microseconds(moment.wallMs - (moment.offsetMs ?? 0), moment.micros) : INFINITE.get(value);
}

function momentScale(read: (moment: Moment) => number | bigint | undefined): Scale {
  return {
    temporal: true,
    place,
    bound(text) {
      const moment = parse(text);
      return moment && read(moment);
    },
  };
}

/** `timestamptz`. Text without a zone is read in the session's. */
export const zonedScale = momentScale(({ wallMs, offsetMs, micros }) =>
  offsetMs === undefined ? undefined : microseconds(wallMs - offsetMs, micros),
);

/** PostgreSQL's `timestamp`, which ignores a zone. */
export const wallScale = momentScale(({ wallMs, micros }) => microseconds(wallMs, micros));

/** PostgreSQL's `date`, which ignores a time of day. */
export const dayScale = momentScale(({ wallMs }) => microseconds(Math.floor(wallMs / DAY_MS) * DAY_MS, 0));

/** MySQL's `date` and `datetime`. Whether it reads a zone depends on the server. */
export const localScale = momentScale(({ wallMs, offsetMs, micros }) =>
  offsetMs === undefined ? microseconds(wallMs, micros) : undefined,
);

/** SQLite, to which MikroORM writes a Date as milliseconds. */
export const epochScale: Scale = {
  place: (value) => (value instanceof Date ? place(value) : undefined),
  bound: (value) => (Number.isSafeInteger(value) ? microseconds(value as number, 0) : undefined),
};
