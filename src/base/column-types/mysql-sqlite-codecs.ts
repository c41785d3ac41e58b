// Codecs for MySQL and SQLite, which cast text to numbers instead of refusing it, and compare text by collation.
import { ASK_DATABASE, type Codec, comparedByDatabase, isString, NO_MATCH, primitiveText } from './codec.ts';
import { booleanCodec, integerCodec } from './number-codecs.ts';
import { instantCodec } from './time-codecs.ts';

const DIGITS = /^-?\d+$/;

/** Other spellings of a whole number, such as '1.0' and ' 1', are left to the database. */
export function looseIntegerCodec(bits: number, signed = true): Codec {
  const strict = integerCodec(bits, signed);
  return {
    ...strict,
    cast(value) {
      // A driver rounds what it cannot hold.
      if (typeof value === 'number' && Number.isInteger(value) && !Number.isSafeInteger(value)) return ASK_DATABASE;
      if (!isString(value) || DIGITS.test(value)) return strict.cast(value);
      return /^[\s\d.e+-]*\d[\s\d.e+-]*$/i.test(value) && Number.isInteger(Number(value)) ? ASK_DATABASE : NO_MATCH;
    },
    // MySQL may compare a long number in quotes as a float.
    acceptsLiteral: (value) => strict.acceptsLiteral(value) && String(value).length < 16,
  };
}

/** An integer column that MikroORM reads as a boolean. In SQL, 'true' is 0 or no number at all. */
export const integerBooleanCodec: Codec = { ...booleanCodec, acceptsLiteral: (value) => typeof value === 'boolean' };

/** How a Date is written depends on the ORM's time zone, so it is handed over as a Date. */
export const localInstantCodec: Codec = comparedByDatabase({
  ...instantCodec,
  toParam(value) {
    const time = instantCodec.cast(value);
    return typeof time === 'number' ? new Date(time) : value;
  },
});

/** Text that is compared here only if it matches `known`, after `change`. */
export function collatedTextCodec(known: RegExp, change: (text: string) => string = (text) => text): Codec {
  return {
    cast(value) {
      const text = primitiveText(value);
      if (text === undefined) return NO_MATCH;
      return known.test(text) ? change(text) : ASK_DATABASE;
    },
    toParam: String,
    acceptsLiteral: isString,
  };
}

export const PRINTABLE_ASCII = /^[ -~]*$/;
