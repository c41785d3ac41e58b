// Codecs for dates and times. They read only ISO spellings, and leave the others to the database.
import { ASK_DATABASE, type CastResult, type Codec, isString, NO_MATCH } from './codec.ts';

const DAY = /^(\d{4})-(\d\d)-(\d\d)$/;
const INSTANT =
  /^(\d{4}-\d\d-\d\d)[T ]([01]\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:\.\d{1,3})?)?(?:Z|[+-](?:0\d|1[0-4]):[0-5]\d)$/;
const TIME_WORDS = /epoch|infinity|now|today|tomorrow|yesterday/i;

function isDay(text: string): boolean {
  const time = Date.parse(`${text}T00:00:00Z`);
  return !Number.isNaN(time) && new Date(time).toISOString().startsWith(text) && !text.startsWith('0000');
}

/** The database reads many more spellings of a time, so it is asked about any text that could be one. */
function castOtherSpelling(value: unknown): CastResult {
  return isString(value) && !value.includes('\0') && (/\d/.test(value) || TIME_WORDS.test(value))
    ? ASK_DATABASE
    : NO_MATCH;
}

function castDate(value: Date, key: (date: Date) => CastResult): CastResult {
  const year = value.getUTCFullYear();
  if (Number.isNaN(year)) return NO_MATCH;
  return year >= 1 && year <= 9999 ? key(value) : ASK_DATABASE;
}

/** `date`. MikroORM writes a `Date` in UTC, so a `Date` stands for its day in UTC. */
export const dateCodec: Codec = {
  cast(value) {
    if (value instanceof Date) return castDate(value, (date) => date.toISOString().slice(0, 10));
    if (isString(value) && DAY.test(value)) return isDay(value) ? value : NO_MATCH;
    return castOtherSpelling(value);
  },
  toParam: (value) => (value instanceof Date ? value.toISOString().slice(0, 10) : value),
  acceptsLiteral: isString,
};

/** `timestamptz`. The key is in milliseconds, so it is right only for a column that holds nothing finer. */
export const instantCodec: Codec = {
  cast(value) {
    if (value instanceof Date) return castDate(value, (date) => date.getTime());
    const match = isString(value) && INSTANT.exec(value);
    if (!match) return castOtherSpelling(value);
    return isDay(match[1]) ? instantCodec.cast(new Date(match[0].replace(' ', 'T'))) : NO_MATCH;
  },
  toParam: (value) => value,
  acceptsLiteral: () => true,
};

/** `time`, given as the text that the driver returns. */
export const timeOfDayCodec: Codec = {
  cast(value) {
    const match = isString(value) && /^((?:[01]\d|2[0-3]):[0-5]\d)(?::([0-5]\d)(?:\.(\d{1,6}))?)?$/.exec(value);
    if (match) return `${match[1]}:${match[2] ?? '00'}.${(match[3] ?? '').padEnd(6, '0')}`;
    return value === 'allballs' ? ASK_DATABASE : castOtherSpelling(value);
  },
  toParam: (value) => value,
  acceptsLiteral: isString,
};
