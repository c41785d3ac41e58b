// Turns the raw results of a measure's SQL, its cells, into the value that the caller gets.
import { copyColumnValue, copyValue } from '../base/copy.ts';
import { showValue } from '../base/errors.ts';
import { addDecimals, decimalText, divideDecimal, type ExactDecimal, parseDecimal, withPlaces } from './decimal.ts';
import { baseMeasuresOf, type Measure, type MeasureDerivation } from './measure.ts';
import type { ScalarType } from './scalar-type.ts';

/** How many more decimal places an average has than the decimals that it is taken of. */
export const AVERAGE_PLACES = 16;

/** The driver's raw results for one measure: one for each path, or a dividend and a divisor for an average. */
type MeasureCells = readonly unknown[];

/** '~' marks a float in a sum. It counts as the shortest decimal that gives that float, as an entity shows it. */
const shortestDecimal = (part: string) => (part[0] === '~' ? String(Number(part.slice(1))) : part);

/** Adds up the parts of a sum exactly, or as a JavaScript number if the column holds floats or a part is not finite. */
function totalOf(cells: MeasureCells, { kind, scale }: ScalarType): ExactDecimal | number {
  const parts = cells.flatMap((cell) => String(cell).split(',')).map(shortestDecimal);
  const exact = kind === 'float' || kind === 'single' ? [undefined] : parts.map(parseDecimal);
  if (exact.includes(undefined)) return parts.reduce((sum, part) => sum + Number(part), 0);
  return withPlaces((exact as ExactDecimal[]).reduce(addDecimals), scale);
}

const textOf = (total: ExactDecimal | number) => (typeof total === 'number' ? String(total) : decimalText(total));

function sumOf(cells: MeasureCells, { subject }: Measure, type: ScalarType): unknown {
  const { kind } = type;
  const text = textOf(totalOf(cells, type));
  const value = type.readNumber(text);
  const rounded = kind === 'integer' || (kind === 'bigint' && typeof value === 'number');
  if (!rounded || Math.abs(Number(text)) <= Number.MAX_SAFE_INTEGER) return value;
  const predicate = `adds up to about ${text}, which a number cannot hold exactly. Map ${showValue(type.prop.name)} as a bigint or a decimal.`;
  throw subject.error('UNSUPPORTED', predicate, text);
}

/** An average is given as text if the property's own values are text, as a decimal's are. */
export const averagesAsText = (type: ScalarType) => typeof type.readNumber('0') === 'string';

function averageOf([sum, count]: MeasureCells, type: ScalarType): number | string {
  const total = totalOf([sum], type);
  if (!averagesAsText(type)) return Number(textOf(total)) / Number(count);
  return textOf(
    typeof total === 'number'
      ? total / Number(count)
      : divideDecimal(total, BigInt(count as string), type.scale + AVERAGE_PLACES, type.scale),
  );
}

function derivedResult({ from, compute }: MeasureDerivation, cells: MeasureCells): unknown {
  const left = [...cells];
  return compute(...from.map((one) => resultOf(one, left.splice(0, baseMeasuresOf(one).length))));
}

function resultOf(measure: Measure, all: MeasureCells): unknown {
  if (measure.derivation) return derivedResult(measure.derivation, all);
  const { fn, default: fallback } = measure;
  const type = measure.resultType as ScalarType;
  const cells = all.filter((cell) => cell !== null && cell !== undefined);
  const count = fn === 'count' ? cells.reduce(addCell, 0) : undefined;
  const isEmpty = count === 0 || cells.length < (fn === 'avg' ? 2 : 1);
  if (isEmpty && fallback !== undefined) return copyValue(fallback);
  if (fn === 'count') return exactCount(measure, count as number);
  if (fn === 'sum') return sumOf(isEmpty ? [0] : cells, measure, type);
  if (isEmpty) return null;
  if (fn === 'avg') return averageOf(cells, type);
  return fn === 'sql' ? copyColumnValue(cells[0]) : type.read(cells[0]);
}

function exactCount({ subject }: Measure, count: number): number {
  if (Math.abs(count) <= Number.MAX_SAFE_INTEGER) return count;
  throw subject.error('UNSUPPORTED', `is about ${count}, which a number cannot hold exactly. Reset it.`, count);
}

const addCell = (sum: number, cell: unknown) => sum + Number(cell);

/**
 * The values of the measures for one owner or group. Each `read` gives objects of its own, so an instance can be cached
 * without being frozen.
 */
export class MeasureValues {
  /** By name: a primitive, which all reads share, or the function that makes the value. */
  readonly #held: Record<string, unknown> = {};
  /** The names in `#held` that have a function. */
  readonly #made: string[] = [];
  #measures: readonly Measure[];

  constructor(measures: readonly Measure[], cells: readonly MeasureCells[]) {
    this.#measures = measures;
    for (const [i, { name }] of measures.entries()) this.#hold(name, valueOrFactory(measures[i], cells[i]));
  }

  /** The hot path: whether there is a value for each of `measures`, which must be in the order of their definition. */
  has(measures: readonly Measure[]): boolean {
    let found = 0;
    for (let i = 0; i < this.#measures.length; i++) if (this.#measures[i] === measures[found]) found++;
    return found === measures.length;
  }

  /** Those of `measures` that have no value here. */
  lacking(measures: readonly Measure[]): readonly Measure[] {
    return measures.filter((measure) => !this.#measures.includes(measure));
  }

  /** Gives these values and the `newer` ones together, in the order in which their measures were defined. */
  with(newer: MeasureValues, defined: ReadonlyMap<string, Measure>): MeasureValues {
    if (this === NO_VALUES || this === newer) return newer;
    const [both, held] = [new MeasureValues([], []), { ...this.#held, ...newer.#held }];
    both.#measures = [...defined.values()].filter(({ name }) => name in held);
    for (const { name } of both.#measures) both.#hold(name, held[name]);
    return both;
  }

  /** `measures` must be among those that have a value here, and in the same order. */
  read(measures = this.#measures): Record<string, unknown> {
    // Copying all the values at once is much faster than setting each.
    const isAll = measures.length === this.#measures.length;
    const values: Record<string, unknown> = isAll ? { ...this.#held } : {};
    if (!isAll) for (const { name } of measures) values[name] = this.#held[name];
    for (const name of this.#made) if (isAll || name in values) values[name] = (values[name] as () => unknown)();
    return values;
  }

  #hold(name: string, value: unknown): void {
    this.#held[name] = value;
    if (typeof value === 'function') this.#made.push(name);
  }
}

export const NO_VALUES = new MeasureValues([], []);

/**
 * Gives the value if it is a primitive, and otherwise a function that makes it for each read. An error is put off in
 * the same way, so that only those who read this owner get it.
 */
function valueOrFactory(measure: Measure, cells: MeasureCells): unknown {
  const compute = () => resultOf(measure, cells);
  // The application's code may give a different value each time, for example by the request's locale.
  if (measure.resultType?.userType || measure.derivation) return compute;
  try {
    const value = compute();
    if (value instanceof Date) return dateMaker(value.getTime());
    return typeof value === 'object' && value !== null ? compute : value;
  } catch {
    return compute;
  }
}

const dateMaker = (time: number) => () => new Date(time);
