// Sorts rows as the database would, and cuts out a page.

import { comparePoints } from '../../base/column-types/scales.ts';
import { pickAt } from '../../base/lists.ts';
import {
  mergeSort,
  type PausableWork,
  type PositionComparator,
  positionsWhere,
  runToEnd,
} from '../../base/pausable-work.ts';
import type { RowData } from '../../base/sql-types.ts';
import { compilePredicate } from './compile-predicate.ts';
import { joinFollower } from './follow-join.ts';
import type { MemoryJoin, OrderAndPage, QueriedTable } from './predicates.ts';
import { MANY_ROWS } from './predicates.ts';
import { computeSortKeys, computeTieKeys, orderBypass, type SortKeys } from './sort-keys.ts';

const TIED = orderBypass('the order leaves rows tied, and memory cannot place those', 'End it with the primary key');
const UNORDERED = orderBypass(
  "without an order, the rows kept are the database's choice",
  "Add an 'orderBy' that ends with the primary key",
);
const TOO_MANY = orderBypass(`more than ${MANY_ROWS} rows are sorted by a related table`, 'Narrow the condition');

interface SortColumn {
  readonly keys: SortKeys;
  readonly descending: boolean;
  readonly nullsLast: boolean;
}

function joinedRows(rows: readonly (RowData | null)[], link: MemoryJoin): (RowData | null)[] {
  const [follow, joins] = [joinFollower(link), compilePredicate(link.target, link.on)];
  return rows.map((row) => (row && follow(row).find(joins)) ?? null);
}

/** Whether the primary key is the last sort term, even for a page that has no order of its own. */
export const breaksTiesByKey = (table: QueriedTable, { ties }: OrderAndPage) =>
  table.ties === 'key' && ties !== 'refused';

function* sortColumnsOf(
  table: QueriedTable,
  rows: readonly RowData[],
  orderAndPage: OrderAndPage,
): PausableWork<SortColumn[]> {
  const columns: SortColumn[] = [];
  for (const term of orderAndPage.terms) {
    const { path, descending, nullsLast } = term;
    if (path.length > 0 && rows.length > MANY_ROWS) throw TOO_MANY;
    const keys = yield* computeSortKeys(path.at(-1)?.target ?? table, path.reduce(joinedRows, rows), term);
    columns.push({ keys, descending, nullsLast });
  }
  for (const field of breaksTiesByKey(table, orderAndPage) ? table.keys.forColumns(table.keys.unique[0]).fields : []) {
    const keys = yield* computeTieKeys(table, rows, field);
    columns.push({ keys, descending: orderAndPage.ties === 'descending', nullsLast: true });
  }
  return columns;
}

function compareIn({ keys, descending, nullsLast }: SortColumn, a: number, b: number): number {
  const [x, y] = [keys[a], keys[b]];
  if (x === y) return 0;
  if (x === null) return nullsLast ? 1 : -1;
  if (y === null) return nullsLast ? -1 : 1;
  return descending ? comparePoints(y, x) : comparePoints(x, y);
}

/** Compares two rows, given by position, on each sort column in turn. */
function comparatorFor(columns: readonly SortColumn[]): PositionComparator {
  return (a, b) => {
    for (let i = 0; i < columns.length; i++) {
      const order = compareIn(columns[i], a, b);
      if (order !== 0) return order;
    }
    return 0;
  };
}

/** The positions of the first `wanted` of `count` rows, as a stable sort would give them, without sorting the rest. */
function topPositions(wanted: number, count: number, order: PositionComparator): number[] {
  const best: number[] = [];
  let worst: number | undefined;
  for (let at = 0; at < count; at++) {
    if (worst !== undefined && order(at, worst) >= 0) continue;
    if (best.push(at) < wanted * 2 + 64) continue;
    best.sort(order).length = wanted;
    worst = best[wanted - 1];
  }
  return best.sort(order).slice(0, wanted);
}

/** Cuts out a page. Throws a `Bypass` if two rows tie inside it or across either of its ends. */
function pageWithoutTies(
  rows: readonly RowData[],
  columns: readonly SortColumn[],
  from: number,
  to: number,
): RowData[] {
  if (columns.length === 0) throw UNORDERED;
  const order = comparatorFor(columns);
  const sorted = topPositions(to + 1, rows.length, order);
  for (let i = Math.max(from, 1); i < sorted.length; i++) if (order(sorted[i - 1], sorted[i]) === 0) throw TIED;
  return sorted.slice(from, to).map((at) => rows[at]);
}

export const isPaged = ({ limit, offset }: OrderAndPage) => limit !== undefined || !!offset;

/** The positions of all the rows, in sorted order. */
export function* sortPositions(
  table: QueriedTable,
  rows: readonly RowData[],
  orderAndPage: OrderAndPage,
): PausableWork<Uint32Array> {
  const order = comparatorFor(yield* sortColumnsOf(table, rows, orderAndPage));
  return yield* mergeSort(yield* positionsWhere(rows, () => true), order);
}

/** `rows` must come in scan order, which tied rows keep. Can throw a `PendingStep` or a `Bypass`. */
export function sortAndPage(
  table: QueriedTable,
  rows: readonly RowData[],
  orderAndPage: OrderAndPage,
): readonly RowData[] {
  const { terms, ties, limit = Infinity, offset = 0 } = orderAndPage;
  if (offset >= rows.length) return [];
  const cuts = ties === 'refused' ? offset > 0 || limit < rows.length : isPaged(orderAndPage);
  if (rows.length === 1 || (terms.length === 0 && !cuts)) return rows;
  const columns = runToEnd(sortColumnsOf(table, rows, orderAndPage));
  if (ties === 'refused') return pageWithoutTies(rows, columns, offset, offset + limit);
  if (columns.length === 0) return rows.slice(offset, offset + limit);
  return pickAt(rows, topPositions(offset + limit, rows.length, comparatorFor(columns)).slice(offset));
}
