/** An exact number: `units` over ten to the power of `scale`. */
export interface Decimal {
  readonly units: bigint;
  readonly scale: number;
}

const NUMBER = /^([+-]?\d+|[+-]?(?=\.\d))(?:\.(\d*))?(?:e([+-]?\d{1,3}))?$/i;

export const isNumberText = (text: string) => NUMBER.test(text);

const widened = ({ units, scale }: Decimal, to: number) => units * 10n ** BigInt(to - scale);

/** Without the zeros at its end that lie past `places`. */
function trimmed({ units, scale }: Decimal, places: number): Decimal {
  let shortest = { units, scale };
  while (shortest.scale > places && shortest.units % 10n === 0n) {
    shortest = { units: shortest.units / 10n, scale: shortest.scale - 1 };
  }
  return shortest;
}

/** Undefined for what is no finite number. */
export function parseDecimal(text: string): Decimal | undefined {
  const [, whole, fraction = '', power] = NUMBER.exec(text) ?? [];
  if (whole === undefined) return undefined;
  const read = { units: BigInt(whole + fraction), scale: fraction.length - Number(power ?? 0) };
  if (read.scale < 0) return { units: widened(read, 0), scale: 0 };
  return power ? trimmed(read, 0) : read;
}

export function add(a: Decimal, b: Decimal): Decimal {
  const scale = Math.max(a.scale, b.scale);
  return { units: widened(a, scale) + widened(b, scale), scale };
}

/** Rounded half away from zero to `most` places, or the dividend's. Zeros at its end are kept up to `least`. */
export function divide(dividend: Decimal, divisor: bigint, most: number, least: number): Decimal {
  const scale = Math.max(dividend.scale, most);
  const twice = (widened(dividend, scale) * 2n) / divisor;
  return trimmed({ units: (twice + (twice < 0n ? -1n : 1n)) / 2n, scale }, least);
}

export function withPlaces(value: Decimal, places: number): Decimal {
  return value.scale < places ? { units: widened(value, places), scale: places } : value;
}

export function decimalText({ units, scale }: Decimal): string {
  const digits = String(units < 0n ? -units : units).padStart(scale + 1, '0');
  const point = digits.length - scale;
  return `${units < 0n ? '-' : ''}${digits.slice(0, point)}${scale > 0 ? '.' : ''}${digits.slice(point)}`;
}
