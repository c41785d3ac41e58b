// Codecs for numbers and booleans. They accept the spellings that PostgreSQL does.
import { ASK_DATABASE, type CastResult, type Codec, isString, NO_MATCH, primitiveText, trimSpace } from './codec.ts';

const DECIMAL = /^([+-]?)(?:(\d+)(?:\.(\d*))?|\.(\d+))(?:e([+-]?\d+))?$/i;
/** Spellings, such as 0x1F and 1_000, that PostgreSQL 16 and later read as numbers and earlier versions refuse. */
const NEWER_SYNTAX = /^[+-]?(?:0x[\da-f_]+|0o[0-7_]+|0b[01_]+|\d+(?:_\d+)+(?:\.[\d_]*)?)$/i;
const NOT_FINITE = /^[+-]?(?:nan|inf|infinity)$/i;

export const isFiniteNumber = (value: unknown): value is number => Number.isFinite(value);
const numberText = (value: unknown) => (typeof value === 'boolean' ? undefined : primitiveText(value));
const trimmed = (value: unknown) => trimSpace(String(value));

/** An integer column of this width. The key is a number, or a string of digits where a number would not be exact. */
export function integerCodec(bits: number, signed = true): Codec {
  const max = (1n << BigInt(signed ? bits - 1 : bits)) - 1n;
  const min = signed ? -max - 1n : 0n;
  const [low, high] = [Number(min), Number(max)];
  const castSafe = (value: number): CastResult => (value >= low && value <= high ? value + 0 : NO_MATCH);
  const castDigits = (digits: string): CastResult => {
    if (digits.length < 16) return castSafe(Number(digits));
    const big = BigInt(digits);
    if (big < min || big > max) return NO_MATCH;
    return Number.isSafeInteger(Number(big)) ? Number(big) : String(big);
  };
  const cast = (value: unknown): CastResult => {
    if (Number.isSafeInteger(value)) return castSafe(value as number);
    if (typeof value === 'number' && !Number.isInteger(value)) return NO_MATCH;
    const digits = trimSpace(numberText(value) ?? '');
    if (/^[+-]?\d+$/.test(digits)) return castDigits(digits);
    return NEWER_SYNTAX.test(digits) && !digits.includes('.') ? ASK_DATABASE : NO_MATCH;
  };
  return {
    cast,
    toParam: (value) => (typeof value === 'number' && Number.isSafeInteger(value) ? value : trimmed(value)),
    acceptsLiteral: (value) => typeof value !== 'boolean',
  };
}

/** `numeric`. Trailing zeros do not count, so '1.50' equals 1.5. The key of both is '15e-1'. */
export const decimalCodec: Codec = {
  cast(value) {
    const text = trimSpace(numberText(value) ?? '');
    const match = DECIMAL.exec(text);
    if (!match) return NOT_FINITE.test(text) || NEWER_SYNTAX.test(text) ? ASK_DATABASE : NO_MATCH;
    const [, sign, whole = '', after, only, power = '0'] = match;
    if (Math.abs(Number(power)) > 1000 || text.length > 1000) return ASK_DATABASE;
    const fraction = after ?? only ?? '';
    const digits = (whole + fraction).replace(/^0+/, '');
    const significant = digits.replace(/0+$/, '');
    if (significant === '') return '0';
    const exponent = Number(power) - fraction.length + digits.length - significant.length;
    return `${sign === '-' ? '-' : ''}${significant}e${exponent}`;
  },
  toParam: trimmed,
  acceptsLiteral: (value) => isString(value) || isFiniteNumber(value),
};

/** `double precision`. */
export const doubleCodec: Codec = {
  cast(value) {
    const text = trimSpace(numberText(value) ?? '');
    if (!DECIMAL.test(text)) return NOT_FINITE.test(text) || /^[+-]?(?:0x|nan\()/i.test(text) ? ASK_DATABASE : NO_MATCH;
    const number = Number(text);
    const underflows = number === 0 && /^[^e]*[1-9]/i.test(text);
    return Number.isFinite(number) && !underflows ? number + 0 : NO_MATCH;
  },
  toParam: trimmed,
  acceptsLiteral: (value) => isString(value) || isFiniteNumber(value),
};

/**
 * `real`. Only text is a valid literal: SQL compares a bare 0.1 as a double, and so misses the row that '0.1' finds.
 */
export const realCodec: Codec = {
  cast(value) {
    const wide = doubleCodec.cast(value);
    if (typeof wide !== 'number') return wide;
    const narrow = Math.fround(wide);
    return Number.isFinite(narrow) && (narrow !== 0 || wide === 0) ? narrow : NO_MATCH;
  },
  toParam: trimmed,
  acceptsLiteral: isString,
};

function castBoolean(value: unknown): CastResult {
  if (typeof value === 'boolean') return value;
  const text = trimSpace(primitiveText(value) ?? '').toLowerCase();
  if (text === '') return NO_MATCH;
  if (text === '1' || text === 'on' || 'true'.startsWith(text) || 'yes'.startsWith(text)) return true;
  if (text === '0' || text === 'of' || text === 'off' || 'false'.startsWith(text) || 'no'.startsWith(text)) {
    return false;
  }
  return NO_MATCH;
}

export const booleanCodec: Codec = {
  cast: castBoolean,
  toParam: castBoolean,
  acceptsLiteral: (value) => typeof value === 'boolean' || isString(value),
};
