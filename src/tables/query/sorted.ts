// Orders of a whole table, which are kept with its snapshot. They also serve as indexes for ranges.

import type { Point, Scale } from '../../base/column-types/codec.ts';
import { isString } from '../../base/column-types/codec.ts';
import type { Field } from '../../base/column-types/field.ts';
import { compare } from '../../base/column-types/scale.ts';
import { bisect } from '../../base/lists.ts';
import type { Data } from '../../base/sql.ts';
import { mapAll, mergeSort, positionsWhere, type Work } from '../../base/work.ts';
import type { Kept } from '../snapshot/kept-lists.ts';
import { breaksTies, sortAll } from './arrange.ts';
import { isListed, keptList } from './kept.ts';
import { boundOf, pointsOf } from './leaves.ts';
import { unsortable } from './order.ts';
import type { Arrangement, Condition, OneOf, Range, Term, WholeTable } from './query.ts';

/** From the first position up to the second. */
export type Span = readonly [from: number, to: number];

const nameOf = ({ field, descending, nullsLast, custom }: Term) =>
  `${field.property}\0${field.column}${+descending}${+nullsLast}${+!custom}\0`;

/** The position of every row, in this order. */
export function keptOrder(table: WholeTable, arrangement: Arrangement): Kept {
  const name = (breaksTies(table, arrangement) ? arrangement.ties : 'stable') + arrangement.terms.map(nameOf).join('');
  return keptList(table.whole, name, () => sortAll(table, table.whole.data, arrangement));
}

/** Finds where a condition can be true, among rows whose order begins with `term`. */
export class Spans {
  /** Whether every row in the spans that it has given meets their conditions. */
  exact = true;
  readonly #table: WholeTable;
  readonly #order: Uint32Array;
  readonly #term: Term;
  readonly #all: Span;
  readonly #nulls: Span;
  readonly #values: Span;

  constructor(table: WholeTable, order: Uint32Array, term: Term) {
    const { field, nullsLast } = term;
    this.#table = table;
    this.#order = order;
    this.#term = term;
    this.#all = [0, order.length];
    const edge = this.#firstWhere(this.#all, (row) => (field.read(row) === null) === nullsLast);
    this.#nulls = nullsLast ? [edge, order.length] : [0, edge];
    this.#values = nullsLast ? [0, edge] : [edge, order.length];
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

  #firstWhere(span: Span, reached: (row: Data) => boolean): number {
    const { data } = this.#table.whole;
    return bisect(this.#order, span, (position) => reached(data[position]));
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
    const from = this.#firstWhere(this.#values, (row) => order(row) >= 0);
    const to = this.#firstWhere([from, this.#values[1]], (row) => order(row) > 0);
    return placed ? [from, to] : undefined;
  }
}

function hull(spans: readonly Span[]): Span {
  const filled = spans.filter(([from, to]) => from < to);
  if (filled.length === 0) return [0, 0];
  return [Math.min(...filled.map(([from]) => from)), Math.max(...filled.map(([, to]) => to))];
}

function* byCodeUnits(rows: readonly Data[], field: Field): Work<Kept> {
  const texts = yield* mapAll(rows, field.read);
  if (!texts?.every((text) => text === null || isString(text))) return unsortable(field);
  return yield* mergeSort(yield* positionsWhere(texts, isString), (a, b) => compare(texts[a], texts[b]));
}

/** The rows whose text begins with `prefix`, from a list that is kept in the order of code units. */
export function withPrefix({ whole }: WholeTable, field: Field, prefix: string): Kept {
  const order = keptList(whole, `prefix\0${field.property}`, () => byCodeUnits(whole.data, field));
  if (!isListed(order)) return order;
  const textAt = (position: number) => field.read(whole.data[position]) as string;
  const from = bisect(order, [0, order.length], (position) => textAt(position) >= prefix);
  return order.subarray(
    from,
    bisect(order, [from, order.length], (position) => !textAt(position).startsWith(prefix)),
  );
}
