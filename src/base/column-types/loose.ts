// Codecs for MySQL and SQLite, which cast text to numbers instead of refusing it, and compare text by collation.
import { ASK, type Codec, inexact, isString, NEVER, textOf } from './codec.ts';
import { boolean, integer } from './numbers.ts';
import { instant } from './time.ts';

const DIGITS = /^-?\d+$/;

/** Other spellings of a whole number, such as '1.0' and ' 1', are left to the database. */
export function looseInteger(bits: number, signed = true): Codec {
  const strict = integer(bits, signed);
  return {
    ...strict,
    cast(value) {
      // A driver rounds what it cannot hold.
      if (typeof value === 'number' && Number.isInteger(value) && !Number.isSafeInteger(value)) return ASK;
      if (!isString(value) || DIGITS.test(value)) return strict.cast(value);
      return /^[\s\d.e+-]*\d[\s\d.e+-]*$/i.test(value) && Number.isInteger(Number(value)) ? ASK : NEVER;
    },
    // MySQL may compare a long number in quotes as a float.
    literal: (value) => strict.literal(value) && String(value).length < 16,
  };
}

/** An integer column that MikroORM reads as a boolean. In SQL, 'true' is 0 or no number at all. */
export const flag: Codec = { ...boolean, literal: (value) => typeof value === 'boolean' };

/** How a Date is written depends on the ORM's time zone, so it is handed over as a Date. */
export const localInstant: Codec = inexact({
  ...instant,
  param(value) {
    const time = instant.cast(value);
    return typeof time === 'number' ? new Date(time) : value;
  },
});

/** Text that is compared here only if it matches `known`, after `change`. */
export function collated(known: RegExp, change: (text: string) => string = (text) => text): Codec {
  return {
    cast(value) {
      const text = textOf(value);
      if (text === undefined) return NEVER;
      return known.test(text) ? change(text) : ASK;
    },
    param: String,
    literal: isString,
  };
}

export const PRINTABLE_ASCII = /^[ -~]*$/;
