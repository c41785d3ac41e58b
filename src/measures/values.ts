// From what the database gave to what the caller gets.
import { copyColumn, copyValue } from '../base/copy.ts';
import { show } from '../base/errors.ts';
import { add, type Decimal, decimalText, divide, parseDecimal, withPlaces } from './decimal.ts';
import { basesOf, type Derivation, type Measure } from './measure.ts';
import type { Quantity } from './quantity.ts';

/** The places that a decimal's average has beyond the decimal's own. */
export const AVERAGE_PLACES = 16;

/** What the database gave for one measure: a cell from each path, or for an average a dividend and a divisor. */
export type Cells = readonly unknown[];

/** A float stands for the decimal that an entity would show for it. */
const shortest = (part: string) => (part[0] === '~' ? String(Number(part.slice(1))) : part);

/** A number if floats were added, or something that is not finite. */
function totalOf(cells: Cells, { kind, scale }: Quantity): Decimal | number {
  const parts = cells.flatMap((cell) => String(cell).split(',')).map(shortest);
  const exact = kind === 'float' || kind === 'single' ? [undefined] : parts.map(parseDecimal);
  if (exact.includes(undefined)) return parts.reduce((sum, part) => sum + Number(part), 0);
  return withPlaces((exact as Decimal[]).reduce(add), scale);
}

const textOf = (total: Decimal | number) => (typeof total === 'number' ? String(total) : decimalText(total));

function sumOf(cells: Cells, { subject }: Measure, quantity: Quantity): unknown {
  const { kind } = quantity;
  const text = textOf(totalOf(cells, quantity));
  const value = quantity.readNumber(text);
  const rounded = kind === 'integer' || (kind === 'bigint' && typeof value === 'number');
  if (!rounded || Math.abs(Number(text)) <= Number.MAX_SAFE_INTEGER) return value;
  const predicate = `adds up to about ${text}, which a number cannot hold exactly. Map ${show(quantity.prop.name)} as a bigint or a decimal.`;
  throw subject.error('UNSUPPORTED', predicate, text);
}

/** An average is text where the property's values are. */
export const averagesAsText = (quantity: Quantity) => typeof quantity.readNumber('0') === 'string';

function averageOf([sum, count]: Cells, quantity: Quantity): number | string {
  const total = totalOf([sum], quantity);
  if (!averagesAsText(quantity)) return Number(textOf(total)) / Number(count);
  return textOf(
    typeof total === 'number'
      ? total / Number(count)
      : divide(total, BigInt(count as string), quantity.scale + AVERAGE_PLACES, quantity.scale),
  );
}

function derived({ from, compute }: Derivation, cells: Cells): unknown {
  const left = [...cells];
  return compute(...from.map((one) => resultOf(one, left.splice(0, basesOf(one).length))));
}

function resultOf(measure: Measure, all: Cells): unknown {
  if (measure.derivation) return derived(measure.derivation, all);
  const { fn, default: fallback } = measure;
  const quantity = measure.quantity as Quantity;
  const cells = all.filter((cell) => cell !== null && cell !== undefined);
  const count = fn === 'count' ? cells.reduce(plus, 0) : undefined;
  const isEmpty = count === 0 || cells.length < (fn === 'avg' ? 2 : 1);
  if (isEmpty && fallback !== undefined) return copyValue(fallback);
  if (fn === 'count') return exactCount(measure, count as number);
  if (fn === 'sum') return sumOf(isEmpty ? [0] : cells, measure, quantity);
  if (isEmpty) return null;
  if (fn === 'avg') return averageOf(cells, quantity);
  return fn === 'sql' ? copyColumn(cells[0]) : quantity.read(cells[0]);
}

function exactCount({ subject }: Measure, count: number): number {
  if (Math.abs(count) <= Number.MAX_SAFE_INTEGER) return count;
  throw subject.error('UNSUPPORTED', `is about ${count}, which a number cannot hold exactly. Reset it.`, count);
}

const plus = (sum: number, cell: unknown) => sum + Number(cell);

/** One owner's or one group's values. Each reader gets its own, so they can be kept. */
export class Values {
  /** Those that every reader can share, and a place for each of the others. */
  readonly #shared: Record<string, unknown> = {};
  readonly #anew: (readonly [name: string, make: () => unknown])[] = [];

  constructor(measures: readonly Measure[], cells: readonly Cells[]) {
    for (const [i, measure] of measures.entries()) {
      const value = firstValue(measure, cells[i]);
      this.#shared[measure.name] = typeof value === 'function' ? null : value;
      if (typeof value === 'function') this.#anew.push([measure.name, value as () => unknown]);
    }
  }

  read(): Record<string, unknown> {
    const values = { ...this.#shared };
    const anew = this.#anew;
    for (let i = 0; i < anew.length; i++) values[anew[i][0]] = anew[i][1]();
    return values;
  }
}

/** A primitive, or a function that makes the value. One owner's fault is raised to those who read that owner. */
function firstValue(measure: Measure, cells: Cells): unknown {
  const again = () => resultOf(measure, cells);
  // The application's type may read the request's locale, for one.
  if (measure.quantity?.ownType || measure.derivation) return again;
  try {
    const value = again();
    if (value instanceof Date) return dateMaker(value.getTime());
    return typeof value === 'object' && value !== null ? again : value;
  } catch {
    return again;
  }
}

const dateMaker = (time: number) => () => new Date(time);
