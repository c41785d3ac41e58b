import { ASK, type Cast, type Codec, isString, NEVER, textOf, trimSpace } from './codec.ts';

const DECIMAL = /^([+-]?)(?:(\d+)(?:\.(\d*))?|\.(\d+))(?:e([+-]?\d+))?$/i;
/** Spellings that PostgreSQL 16 and later read as numbers and earlier versions refuse. */
const NEWER_SYNTAX = /^[+-]?(?:0x[\da-f_]+|0o[0-7_]+|0b[01_]+|\d+(?:_\d+)+(?:\.[\d_]*)?)$/i;
const NOT_FINITE = /^[+-]?(?:nan|inf|infinity)$/i;

const finite = (value: unknown) => typeof value === 'number' && Number.isFinite(value);
const numberText = (value: unknown) => (typeof value === 'boolean' ? undefined : textOf(value));
const trimmed = (value: unknown) => trimSpace(String(value));

export function integer(bits: number, signed = true): Codec {
  const max = (1n << BigInt(signed ? bits - 1 : bits)) - 1n;
  const min = signed ? -max - 1n : 0n;
  const [low, high] = [Number(min), Number(max)];
  const castSafe = (value: number): Cast => (value >= low && value <= high ? value + 0 : NEVER);
  const castDigits = (digits: string): Cast => {
    if (digits.length < 16) return castSafe(Number(digits));
    const big = BigInt(digits);
    if (big < min || big > max) return NEVER;
    return Number.isSafeInteger(Number(big)) ? Number(big) : String(big);
  };
  const cast = (value: unknown): Cast => {
    if (Number.isSafeInteger(value)) return castSafe(value as number);
    if (typeof value === 'number' && !Number.isInteger(value)) return NEVER;
    const digits = trimSpace(numberText(value) ?? '');
    if (/^[+-]?\d+$/.test(digits)) return castDigits(digits);
    return NEWER_SYNTAX.test(digits) && !digits.includes('.') ? ASK : NEVER;
  };
  return {
    cast,
    param: (value) => (typeof value === 'number' && Number.isSafeInteger(value) ? value : trimmed(value)),
    literal: (value) => typeof value !== 'boolean',
  };
}

/** `numeric`: equal whatever the scale, so '1.50' is 1.5. */
export const decimal: Codec = {
  cast(value) {
    const text = trimSpace(numberText(value) ?? '');
    const match = DECIMAL.exec(text);
    if (!match) return NOT_FINITE.test(text) || NEWER_SYNTAX.test(text) ? ASK : NEVER;
    const [, sign, whole = '', after, only, power = '0'] = match;
    if (Math.abs(Number(power)) > 1000 || text.length > 1000) return ASK;
    const fraction = after ?? only ?? '';
    const digits = (whole + fraction).replace(/^0+/, '');
    const significant = digits.replace(/0+$/, '');
    if (significant === '') return '0';
    const exponent = Number(power) - fraction.length + digits.length - significant.length;
    return `${sign === '-' ? '-' : ''}${significant}e${exponent}`;
  },
  param: trimmed,
  literal: (value) => isString(value) || finite(value),
};

export const double: Codec = {
  cast(value) {
    const text = trimSpace(numberText(value) ?? '');
    if (!DECIMAL.test(text)) return NOT_FINITE.test(text) || /^[+-]?(?:0x|nan\()/i.test(text) ? ASK : NEVER;
    const number = Number(text);
    const underflows = number === 0 && /^[^e]*[1-9]/i.test(text);
    return Number.isFinite(number) && !underflows ? number + 0 : NEVER;
  },
  param: trimmed,
  literal: (value) => isString(value) || finite(value),
};

/** `real`. SQL widens the column to meet a bare number, so 0.1 misses what '0.1' finds. */
export const single: Codec = {
  cast(value) {
    const wide = double.cast(value);
    if (typeof wide !== 'number') return wide;
    const narrow = Math.fround(wide);
    return Number.isFinite(narrow) && (narrow !== 0 || wide === 0) ? narrow : NEVER;
  },
  param: trimmed,
  literal: isString,
};

function castBoolean(value: unknown): Cast {
  if (typeof value === 'boolean') return value;
  const text = trimSpace(textOf(value) ?? '').toLowerCase();
  if (text === '') return NEVER;
  if (text === '1' || text === 'on' || 'true'.startsWith(text) || 'yes'.startsWith(text)) return true;
  if (text === '0' || text === 'of' || text === 'off' || 'false'.startsWith(text) || 'no'.startsWith(text)) {
    return false;
  }
  return NEVER;
}

export const boolean: Codec = {
  cast: castBoolean,
  param: castBoolean,
  literal: (value) => typeof value === 'boolean' || isString(value),
};
