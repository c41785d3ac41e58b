// A sorted index lists the positions of all of a table's rows in one order, and is cached with the snapshot. It serves
// pages in that order, and ranges of its first column.

import type { Scale, ScalePoint } from '../../base/column-types/codec.ts';
import { isString } from '../../base/column-types/codec.ts';
import type { KeyField } from '../../base/column-types/key-field.ts';
import { comparePoints } from '../../base/column-types/scales.ts';
import { bisect } from '../../base/lists.ts';
import { mapAllDefined, mergeSort, type PausableWork, positionsWhere } from '../../base/pausable-work.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { ListOrBypass } from '../snapshot/position-list-cache.ts';
import { rangeBoundOf, scalePointsOf } from './compile-operators.ts';
import { isPositionList, requirePositionList } from './lazy-indexes.ts';
import type { InPredicate, OrderAndPage, Predicate, RangePredicate, ScannableTable, SortTerm } from './predicates.ts';
import { breaksTiesByKey, sortPositions } from './sort-and-page.ts';
import { unsortableBypass } from './sort-keys.ts';

/** A stretch of a sorted index. `to` is exclusive. */
type IndexRange = readonly [from: number, to: number];

const nameOf = ({ field, descending, nullsLast, custom }: SortTerm) =>
  `${field.property}\0${field.column}${+descending}${+nullsLast}${+!custom}\0`;

/** The positions of all rows in this order, built on first use. */
export function requireSortedIndex(table: ScannableTable, orderAndPage: OrderAndPage): ListOrBypass {
  const name =
    (breaksTiesByKey(table, orderAndPage) ? orderAndPage.ties : 'stable') + orderAndPage.terms.map(nameOf).join('');
  return requirePositionList(table.whole, name, () => sortPositions(table, table.whole.data, orderAndPage));
}

/** Finds by binary search where a predicate can be true, in a sorted index whose first sort term is `term`. */
export class RangeFinder {
  /** Whether every row in the ranges returned so far meets its predicate, so that the rows need no further test. */
  exact = true;
  readonly #table: ScannableTable;
  readonly #order: Uint32Array;
  readonly #term: SortTerm;
  readonly #all: IndexRange;
  readonly #nulls: IndexRange;
  readonly #values: IndexRange;

  constructor(table: ScannableTable, order: Uint32Array, term: SortTerm) {
    const { field, nullsLast } = term;
    this.#table = table;
    this.#order = order;
    this.#term = term;
    this.#all = [0, order.length];
    const edge = this.#firstWhere(this.#all, (row) => (field.read(row) === null) === nullsLast);
    this.#nulls = nullsLast ? [edge, order.length] : [0, edge];
    this.#values = nullsLast ? [0, edge] : [edge, order.length];
  }

  /** A range that holds every row that meets the predicate. */
  rangeFor(predicate: Predicate): IndexRange {
    if (predicate.kind === 'and') {
      const ranges = [this.#all, ...predicate.parts.map((part) => this.rangeFor(part))];
      const from = Math.max(...ranges.map(([start]) => start));
      return [from, Math.max(from, Math.min(...ranges.map(([, end]) => end)))];
    }
    const isOwn = !this.#term.custom && 'spec' in predicate && this.#sortsBy(predicate.spec.fields);
    if (isOwn && predicate.kind === 'range') return this.#ofRange(predicate);
    this.exact = false;
    if (predicate.kind === 'or') return enclosingRange(predicate.parts.map((part) => this.rangeFor(part)));
    if (!isOwn) return this.#all;
    if (predicate.kind === 'null') return predicate.negated ? this.#values : this.#nulls;
    return predicate.kind === 'in' && !predicate.negated ? this.#ofKeys(predicate) : this.#values;
  }

  #firstWhere(range: IndexRange, reached: (row: RowData) => boolean): number {
    const { data } = this.#table.whole;
    return bisect(this.#order, range, (position) => reached(data[position]));
  }

  #sortsBy(fields: readonly KeyField[]): boolean {
    return fields.length === 1 && fields[0].property === this.#term.field.property;
  }

  #ofRange(range: RangePredicate): IndexRange {
    const [scale, bound] = rangeBoundOf(this.#table, range) ?? [];
    const equal = scale && this.#equalTo(scale, bound as ScalePoint);
    this.exact &&= !!equal;
    if (!equal) return this.#values;
    const [[from, to], [start, end]] = [this.#values, equal];
    if (range.above !== this.#term.descending) return [range.inclusive ? start : end, to];
    return [from, range.inclusive ? end : start];
  }

  #ofKeys(leaf: InPredicate): IndexRange {
    const scale = this.#table.codecs(this.#term.field).rules?.scale as Scale;
    const ranges =
      leaf.keys.length > 100 ? undefined : scalePointsOf(this.#table, leaf)?.map((at) => this.#equalTo(scale, at));
    return ranges ? enclosingRange(ranges.map((range) => range ?? this.#values)) : this.#values;
  }

  /**
   * The range of rows that equal `bound`. Undefined if the search meets a value that is not on the scale, as when the
   * index was sorted by collation ranks.
   */
  #equalTo(scale: Scale, bound: ScalePoint): IndexRange | undefined {
    const { field, descending } = this.#term;
    let placed = true;
    const order = (row: RowData) => {
      const point = scale.place(field.read(row));
      placed &&= point !== undefined;
      return point === undefined ? 0 : comparePoints(point, bound) * (descending ? -1 : 1);
    };
    const from = this.#firstWhere(this.#values, (row) => order(row) >= 0);
    const to = this.#firstWhere([from, this.#values[1]], (row) => order(row) > 0);
    return placed ? [from, to] : undefined;
  }
}

function enclosingRange(ranges: readonly IndexRange[]): IndexRange {
  const filled = ranges.filter(([from, to]) => from < to);
  if (filled.length === 0) return [0, 0];
  return [Math.min(...filled.map(([from]) => from)), Math.max(...filled.map(([, to]) => to))];
}

function* byCodeUnits(rows: readonly RowData[], field: KeyField): PausableWork<ListOrBypass> {
  const texts = yield* mapAllDefined(rows, field.read);
  if (!texts?.every((text) => text === null || isString(text))) return unsortableBypass(field);
  return yield* mergeSort(yield* positionsWhere(texts, isString), (a, b) => comparePoints(texts[a], texts[b]));
}

/** The positions of the rows whose text begins with `prefix`, from an index that is sorted by UTF-16 code units. */
export function positionsWithPrefix({ whole }: ScannableTable, field: KeyField, prefix: string): ListOrBypass {
  const order = requirePositionList(whole, `prefix\0${field.property}`, () => byCodeUnits(whole.data, field));
  if (!isPositionList(order)) return order;
  const textAt = (position: number) => field.read(whole.data[position]) as string;
  const from = bisect(order, [0, order.length], (position) => textAt(position) >= prefix);
  return order.subarray(
    from,
    bisect(order, [from, order.length], (position) => !textAt(position).startsWith(prefix)),
  );
}
