// Orders of a whole table, which are kept with its snapshot. They also serve as indexes for ranges.
import { asBypass } from '../base/bypass.ts';
import { bisect } from '../base/lists.ts';
import type { Data } from '../base/sql.ts';
import type { Point, Scale } from '../keys/codec.ts';
import { isString } from '../keys/codec.ts';
import type { Field } from '../keys/field.ts';
import { compare } from '../keys/scale.ts';
import { arrange } from './arrange.ts';
import { boundOf, pointsOf } from './leaves.ts';
import type { Arrangement, Condition, OneOf, QueriedRows, Range, Term } from './query.ts';

/** From the first position up to the second. */
export type Span = readonly [from: number, to: number];

const nameOf = ({ field, descending, nullsLast, custom }: Term) =>
  `${field.property}\0${field.column}${+descending}${+nullsLast}${+!custom}\0`;

/** Every row in this order. Undefined if the snapshot keeps too many already, or some row cannot be sorted here. */
export function sortedRows(table: QueriedRows, { terms, ties }: Arrangement): readonly Data[] | undefined {
  const { whole } = table;
  return whole?.keep(ties + terms.map(nameOf).join(''), () => {
    try {
      return arrange(table, whole.data, { terms, ties, limit: Infinity });
    } catch (caught) {
      if (asBypass(caught).passing) throw caught;
      return undefined;
    }
  });
}

/** Finds where a condition can be true, among rows whose order begins with `term`. */
export class Spans {
  /** Whether every row in the spans that it has given meets their conditions. */
  exact = true;
  readonly #table: QueriedRows;
  readonly #rows: readonly Data[];
  readonly #term: Term;
  readonly #all: Span;
  readonly #nulls: Span;
  readonly #values: Span;

  constructor(table: QueriedRows, rows: readonly Data[], term: Term) {
    const { field, nullsLast } = term;
    this.#table = table;
    this.#rows = rows;
    this.#term = term;
    this.#all = [0, rows.length];
    const edge = bisect(rows, this.#all, (row) => (field.read(row) === null) === nullsLast);
    this.#nulls = nullsLast ? [edge, rows.length] : [0, edge];
    this.#values = nullsLast ? [0, edge] : [edge, rows.length];
  }

  /** No row outside it meets the condition. */
  of(condition: Condition): Span {
    if (condition.kind === 'and') {
      const spans = [this.#all, ...condition.parts.map((part) => this.of(part))];
      const from = Math.max(...spans.map(([start]) => start));
      return [from, Math.max(from, Math.min(...spans.map(([, end]) => end)))];
    }
    const isOwn = !this.#term.custom && 'spec' in condition && this.#sortsBy(condition.spec.fields);
    if (isOwn && condition.kind === 'range') return this.#ofRange(condition);
    this.exact = false;
    if (condition.kind === 'or') return hull(condition.parts.map((part) => this.of(part)));
    if (!isOwn) return this.#all;
    if (condition.kind === 'null') return condition.negated ? this.#values : this.#nulls;
    return condition.kind === 'in' && !condition.negated ? this.#ofKeys(condition) : this.#values;
  }

  #sortsBy(fields: readonly Field[]): boolean {
    return fields.length === 1 && fields[0].property === this.#term.field.property;
  }

  #ofRange(range: Range): Span {
    const [scale, bound] = boundOf(this.#table, range) ?? [];
    const equal = scale && this.#equalTo(scale, bound as Point);
    this.exact &&= !!equal;
    if (!equal) return this.#values;
    const [[from, to], [start, end]] = [this.#values, equal];
    if (range.above !== this.#term.descending) return [range.inclusive ? start : end, to];
    return [from, range.inclusive ? end : start];
  }

  #ofKeys(leaf: OneOf): Span {
    const scale = this.#table.codecs(this.#term.field).rules?.scale as Scale;
    const spans =
      leaf.keys.length > 100 ? undefined : pointsOf(this.#table, leaf)?.map((at) => this.#equalTo(scale, at));
    return spans ? hull(spans.map((span) => span ?? this.#values)) : this.#values;
  }

  /** Undefined if a row on the way is not on the scale, as when the database has ranked the column. */
  #equalTo(scale: Scale, bound: Point): Span | undefined {
    const { field, descending } = this.#term;
    let placed = true;
    const order = (row: Data) => {
      const point = scale.place(field.read(row));
      placed &&= point !== undefined;
      return point === undefined ? 0 : compare(point, bound) * (descending ? -1 : 1);
    };
    const from = bisect(this.#rows, this.#values, (row) => order(row) >= 0);
    const to = bisect(this.#rows, [from, this.#values[1]], (row) => order(row) > 0);
    return placed ? [from, to] : undefined;
  }
}

function hull(spans: readonly Span[]): Span {
  const filled = spans.filter(([from, to]) => from < to);
  if (filled.length === 0) return [0, 0];
  return [Math.min(...filled.map(([from]) => from)), Math.max(...filled.map(([, to]) => to))];
}

/** The rows whose text begins with `prefix`, as a span of a list that is kept in the order of code units. */
export function withPrefix({ whole }: QueriedRows, field: Field, prefix: string): [readonly Data[], Span] | undefined {
  const textOf = (row: Data) => field.read(row) as string;
  const rows = whole?.keep(`prefix\0${field.property}`, () => {
    const texts = whole.data.filter((row) => textOf(row) !== null);
    return texts.every((row) => isString(textOf(row)))
      ? texts.sort((a, b) => compare(textOf(a), textOf(b)))
      : undefined;
  });
  if (!rows) return undefined;
  const from = bisect(rows, [0, rows.length], (row) => textOf(row) >= prefix);
  return [rows, [from, bisect(rows, [from, rows.length], (row) => !textOf(row).startsWith(prefix))]];
}
