// The order of numbers, enums and other simple types, for ranges and sorting. Dates and times are in `time-scales.ts`.
import { type Codec, isString, type Scale, trimSpace } from './codec.ts';
import { decimalCodec, doubleCodec, isFiniteNumber } from './number-codecs.ts';

/** The point of a decimal that has more digits than a double keeps. `<` and `>` see its nearest double. */
class LongDecimal {
  readonly canonical: string;
  readonly #nearest: number;

  constructor(canonical: string) {
    this.canonical = canonical;
    this.#nearest = Number(canonical);
  }

  valueOf(): number {
    return this.#nearest;
  }
}

/** Converts a point to a value that a `Set` can look up: equal points give identical values. */
export const pointKey = (point: unknown) => (point instanceof LongDecimal ? point.canonical : point);

function digitsOf(point: unknown): [digits: bigint, exponent: number] {
  const canonical = point instanceof LongDecimal ? point.canonical : (decimalCodec.cast(point) as string);
  const [digits, exponent = '0'] = canonical.split('e');
  return [BigInt(digits), Number(exponent)];
}

function compareExactly(a: unknown, b: unknown): number {
  const [[x, xExponent], [y, yExponent]] = [digitsOf(a), digitsOf(b)];
  const least = Math.min(xExponent, yExponent);
  return Math.sign(Number(x * 10n ** BigInt(xExponent - least) - y * 10n ** BigInt(yExponent - least)));
}

/** Orders two points of the same scale. As in PostgreSQL, NaN equals itself and sorts after every number. */
export function comparePoints(a: unknown, b: unknown): number {
  if ((a as number) < (b as number)) return -1;
  if ((a as number) > (b as number)) return 1;
  if (a === b) return 0;
  if (Number.isNaN(a) || Number.isNaN(b)) return Number(Number.isNaN(a)) - Number(Number.isNaN(b));
  return typeof a === 'object' || typeof b === 'object' ? compareExactly(a, b) : 0;
}

const NOT_FINITE = new Map([
  ['NaN', Number.NaN],
  ['Infinity', Infinity],
  ['-Infinity', -Infinity],
]);

/** The scale of a type whose canonical keys sort in the same order as its values, such as `uuid` or `boolean`. */
export function keyOrderScale(codec: Codec): Scale {
  const place = (value: unknown) => {
    const key = codec.cast(value);
    if (typeof key === 'symbol') return undefined;
    return typeof key === 'boolean' ? Number(key) : key;
  };
  return { place, bound: (value) => (codec.acceptsLiteral(value) ? place(value) : undefined) };
}

/** The scale of a native enum, which sorts in the order of its labels. */
export function enumScale(labels: readonly string[]): Scale {
  const places = new Map<unknown, number>(labels.map((label, place) => [label, place]));
  const place = (value: unknown) => places.get(value);
  return { place, bound: place };
}

export function integerScale(codec: Codec): Scale {
  const place = (value: unknown) => {
    if (Number.isSafeInteger(value)) return value as number;
    const key = codec.cast(value);
    if (isString(key)) return BigInt(key);
    return typeof key === 'number' ? key : undefined;
  };
  return {
    place,
    bound(value) {
      // SQL widens the column to compare it with a bare number, so a fraction or an out-of-range number is valid.
      if (isFiniteNumber(value) && Math.abs(value) <= Number.MAX_SAFE_INTEGER) return value;
      return codec.acceptsLiteral(value) ? place(value) : undefined;
    },
  };
}

/** A double keeps this many significant digits of any decimal. */
const DOUBLE_DIGITS = 15;

function placeDecimal(value: unknown) {
  const canonical = decimalCodec.cast(value);
  if (!isString(canonical)) return isString(value) ? NOT_FINITE.get(value) : undefined;
  const [digits, exponent = '0'] = canonical.replace('-', '').split('e');
  if (Math.abs(Number(exponent)) + digits.length > 290) return undefined;
  return digits.length <= DOUBLE_DIGITS ? Number(canonical) : new LongDecimal(canonical);
}

export const decimalScale: Scale = {
  place(value) {
    // A driver that is configured to return numbers has already rounded them.
    if (!isString(value)) return undefined;
    return value.length <= DOUBLE_DIGITS ? Number(value) : placeDecimal(value);
  },
  // `numeric` has infinities only since PostgreSQL 14, so they are left to the database.
  bound: (value) =>
    decimalCodec.acceptsLiteral(value) && !String(value).endsWith('Infinity') ? placeDecimal(value) : undefined,
};

/**
 * The scale of MySQL's decimals. MySQL may compare them as doubles, so memory compares only if neither the column nor
 * the condition has more digits than a double keeps.
 */
export function shortDecimalScale(precision: number): Scale {
  return {
    place: (value) => (precision <= DOUBLE_DIGITS && typeof value === 'number' ? value : decimalScale.place(value)),
    bound(value) {
      const point = precision <= DOUBLE_DIGITS && /^-?[\d.]+$/.test(String(value)) && decimalScale.bound(value);
      return typeof point === 'number' ? point : undefined;
    },
  };
}

const placeNumber = (value: unknown) => (typeof value === 'number' ? value : undefined);

function readDouble(text: string): number | undefined {
  return NOT_FINITE.get(trimSpace(text)) ?? placeNumber(doubleCodec.cast(text));
}

export const doubleScale: Scale = {
  place: placeNumber,
  bound: (value) => (isString(value) ? readDouble(value) : bareNumberScale.bound(value)),
};

/**
 * The scale of `real`. SQL compares a bare number as a double, unless the number is in an IN list. It converts quoted
 * text to a `real` first.
 */
export const realScale: Scale = {
  place: (value) => (typeof value === 'number' ? Math.fround(value) : undefined),
  bound(value, listed) {
    if (!isString(value)) return listed ? undefined : bareNumberScale.bound(value);
    const wide = readDouble(value);
    // Text is rounded twice here, to a double and then to a real. That equals rounding once only for short text.
    const inRange =
      wide !== undefined && (!isFiniteNumber(wide) || wide === 0 || Math.abs(Math.log10(Math.abs(wide))) < 37);
    return inRange && value.length <= 9 ? Math.fround(wide) : undefined;
  },
};

/** Compares numbers with numbers only. A row's value from 2^53 to 2^63 may be a rounded bigint, and is not compared. */
export const bareNumberScale: Scale = {
  place: (value) =>
    isFiniteNumber(value) && !(Math.abs(value) >= 2 ** 53 && Math.abs(value) <= 2 ** 63) ? value : undefined,
  bound: (value) => (isFiniteNumber(value) ? value : undefined),
};
