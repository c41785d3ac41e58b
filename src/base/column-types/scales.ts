// Scales: where a column's values stand among each other, for ranges and orders.
import { type Codec, isString, type Scale, trimSpace } from './codec.ts';
import { decimalCodec, doubleCodec } from './number-codecs.ts';

/** A decimal with more digits than a double tells apart. */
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

/** Equal points are the same to a `Set`, once they have been through this. */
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

/** Orders two points of one scale. As in PostgreSQL, NaN equals itself and follows every number. */
export function comparePoints(a: unknown, b: unknown): number {
  if ((a as number) < (b as number)) return -1;
  if ((a as number) > (b as number)) return 1;
  if (a === b) return 0;
  if (Number.isNaN(a) || Number.isNaN(b)) return Number(Number.isNaN(a)) - Number(Number.isNaN(b));
  return typeof a === 'object' || typeof b === 'object' ? compareExactly(a, b) : 0;
}

const isFiniteNumber = (value: unknown): value is number => Number.isFinite(value);

const NOT_FINITE = new Map([
  ['NaN', Number.NaN],
  ['Infinity', Infinity],
  ['-Infinity', -Infinity],
]);

/** For a type whose canonical keys sort as its values do. */
export function keyOrderScale(codec: Codec): Scale {
  const place = (value: unknown) => {
    const key = codec.cast(value);
    if (typeof key === 'symbol') return undefined;
    return typeof key === 'boolean' ? Number(key) : key;
  };
  return { place, bound: (value) => (codec.acceptsLiteral(value) ? place(value) : undefined) };
}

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
      // SQL widens the column to meet a bare number, so a fraction or one out of range is no error.
      if (isFiniteNumber(value) && Math.abs(value) <= Number.MAX_SAFE_INTEGER) return value;
      return codec.acceptsLiteral(value) ? place(value) : undefined;
    },
  };
}

/** A double keeps this many digits of any decimal. */
const SURE_DIGITS = 15;

function placeDecimal(value: unknown) {
  const canonical = decimalCodec.cast(value);
  if (!isString(canonical)) return isString(value) ? NOT_FINITE.get(value) : undefined;
  const [digits, exponent = '0'] = canonical.replace('-', '').split('e');
  if (Math.abs(Number(exponent)) + digits.length > 290) return undefined;
  return digits.length <= SURE_DIGITS ? Number(canonical) : new LongDecimal(canonical);
}

export const decimalScale: Scale = {
  place(value) {
    // A driver that is set to give numbers has rounded them.
    if (!isString(value)) return undefined;
    return value.length <= SURE_DIGITS ? Number(value) : placeDecimal(value);
  },
  // Infinity is a numeric only since PostgreSQL 14.
  bound: (value) =>
    decimalCodec.acceptsLiteral(value) && !String(value).endsWith('Infinity') ? placeDecimal(value) : undefined,
};

/** MySQL may compare a decimal as a double, which is the same while neither side has more digits than that keeps. */
export function shortDecimalScale(precision: number): Scale {
  return {
    place: (value) => (precision <= SURE_DIGITS && typeof value === 'number' ? value : decimalScale.place(value)),
    bound(value) {
      const point = precision <= SURE_DIGITS && /^-?[\d.]+$/.test(String(value)) && decimalScale.bound(value);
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

/** `real`. A bare number meets the column widened, unless it is one of a list; text is narrowed. */
export const realScale: Scale = {
  place: (value) => (typeof value === 'number' ? Math.fround(value) : undefined),
  bound(value, listed) {
    if (!isString(value)) return listed ? undefined : bareNumberScale.bound(value);
    const wide = readDouble(value);
    // Rounding twice can differ from rounding once, though not for so few digits.
    const inRange =
      wide !== undefined && (!isFiniteNumber(wide) || wide === 0 || Math.abs(Math.log10(Math.abs(wide))) < 37);
    return inRange && value.length <= 9 ? Math.fround(wide) : undefined;
  },
};

/** Numbers, compared with numbers alone. A driver may have rounded a 64-bit integer. */
export const bareNumberScale: Scale = {
  place: (value) =>
    isFiniteNumber(value) && !(Math.abs(value) >= 2 ** 53 && Math.abs(value) <= 2 ** 63) ? value : undefined,
  bound: (value) => (isFiniteNumber(value) ? value : undefined),
};
