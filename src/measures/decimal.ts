/** A decimal number with no rounding error. Its value is `units / 10 ** scale`. */
export interface ExactDecimal {
  readonly units: bigint;
  readonly scale: number;
}

const NUMBER = /^([+-]?\d+|[+-]?(?=\.\d))(?:\.(\d*))?(?:e([+-]?\d{1,3}))?$/i;

export const isNumberText = (text: string) => NUMBER.test(text);

const unitsAtScale = ({ units, scale }: ExactDecimal, to: number) => units * 10n ** BigInt(to - scale);

/** Removes trailing zeros, but keeps at least `places` decimal places. */
function trimZeros({ units, scale }: ExactDecimal, places: number): ExactDecimal {
  let shortest = { units, scale };
  while (shortest.scale > places && shortest.units % 10n === 0n) {
    shortest = { units: shortest.units / 10n, scale: shortest.scale - 1 };
  }
  return shortest;
}

/** Reads a number in plain or exponent notation. Undefined if the text is not a finite number. */
export function parseDecimal(text: string): ExactDecimal | undefined {
  const [, whole, fraction = '', power] = NUMBER.exec(text) ?? [];
  if (whole === undefined) return undefined;
  const read = { units: BigInt(whole + fraction), scale: fraction.length - Number(power ?? 0) };
  if (read.scale < 0) return { units: unitsAtScale(read, 0), scale: 0 };
  return power ? trimZeros(read, 0) : read;
}

export function addDecimals(a: ExactDecimal, b: ExactDecimal): ExactDecimal {
  const scale = Math.max(a.scale, b.scale);
  return { units: unitsAtScale(a, scale) + unitsAtScale(b, scale), scale };
}

/**
 * Divides, and rounds half away from zero to `most` decimal places, or to the dividend's if it has more. Trailing zeros
 * are then removed down to `least` places.
 */
export function divideDecimal(dividend: ExactDecimal, divisor: bigint, most: number, least: number): ExactDecimal {
  const scale = Math.max(dividend.scale, most);
  const twice = (unitsAtScale(dividend, scale) * 2n) / divisor;
  return trimZeros({ units: (twice + (twice < 0n ? -1n : 1n)) / 2n, scale }, least);
}

/** Pads with zeros to at least `places` decimal places. */
export function withPlaces(value: ExactDecimal, places: number): ExactDecimal {
  return value.scale < places ? { units: unitsAtScale(value, places), scale: places } : value;
}

export function decimalText({ units, scale }: ExactDecimal): string {
  const digits = String(units < 0n ? -units : units).padStart(scale + 1, '0');
  const point = digits.length - scale;
  return `${units < 0n ? '-' : ''}${digits.slice(0, point)}${scale > 0 ? '.' : ''}${digits.slice(point)}`;
}
