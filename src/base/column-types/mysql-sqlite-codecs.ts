// Codecs for MySQL and SQLite. These convert any text to a number where PostgreSQL would raise an error, and a column's
// collation decides which texts are equal.
import { ASK_DATABASE, type Codec, comparedByDatabase, isString, NO_MATCH, primitiveText } from './codec.ts';
import { booleanCodec, integerCodec } from './number-codecs.ts';
import { instantCodec } from './time-codecs.ts';

const DIGITS = /^-?\d+$/;

/** An integer column. Unusual spellings of a whole number, such as '1.0' and ' 1', are left to the database. */
export function looseIntegerCodec(bits: number, signed = true): Codec {
  const exact = integerCodec(bits, signed);
  return {
    ...exact,
    cast(value) {
      // The driver rounds an integer that is too large for a JavaScript number, so this value may be a rounded one.
      if (typeof value === 'number' && Number.isInteger(value) && !Number.isSafeInteger(value)) return ASK_DATABASE;
      if (!isString(value) || DIGITS.test(value)) return exact.cast(value);
      return /^[\s\d.e+-]*\d[\s\d.e+-]*$/i.test(value) && Number.isInteger(Number(value)) ? ASK_DATABASE : NO_MATCH;
    },
    // MySQL may compare a long quoted number as a float.
    acceptsLiteral: (value) => exact.acceptsLiteral(value) && String(value).length < 16,
  };
}

/** An integer column that MikroORM reads as a boolean. Text is no valid literal: to SQL, 'true' is 0 or no number. */
export const integerBooleanCodec: Codec = { ...booleanCodec, acceptsLiteral: (value) => typeof value === 'boolean' };

/**
 * A date-time column without a zone. How a Date is written depends on the ORM's time zone, so the value is passed to
 * MikroORM as a Date, and the database compares it.
 */
export const localInstantCodec: Codec = comparedByDatabase({
  ...instantCodec,
  toParam(value) {
    const time = instantCodec.cast(value);
    return typeof time === 'number' ? new Date(time) : value;
  },
});

/**
 * A text column with a collation. Memory compares only text that matches `comparable`, by the key that `toKey` gives.
 */
export function collatedTextCodec(comparable: RegExp, toKey: (text: string) => string = (text) => text): Codec {
  return {
    cast(value) {
      const text = primitiveText(value);
      if (text === undefined) return NO_MATCH;
      return comparable.test(text) ? toKey(text) : ASK_DATABASE;
    },
    toParam: String,
    acceptsLiteral: isString,
  };
}

export const PRINTABLE_ASCII = /^[ -~]*$/;
