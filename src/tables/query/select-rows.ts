// Runs a query in memory in one of three ways: it looks up a unique key, walks the rows in order until the page is
// full, or filters the candidates and sorts them.
import { Bypass } from '../../base/bypass.ts';
import { flatMap, pickAt } from '../../base/lists.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { andThen } from '../../base/maybe-async.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { ComparableKey } from '../snapshot/lookup-keys.ts';
import type { MissPolicy } from '../snapshot/table-snapshot.ts';
import {
  candidatesIfAny,
  findCandidates,
  type IndexChoice,
  inScanOrder,
  resolveCollectionPredicates,
} from './choose-index.ts';
import { castPredicateKeys, type RowTest } from './compile-operators.ts';
import { compilePredicate, filterRows } from './compile-predicate.ts';
import { isTooSlowWithoutIndex } from './lazy-indexes.ts';
import { retryWhilePending } from './pending-step.ts';
import type { InPredicate, OrderAndPage, Predicate, QueriedTable, ScannableTable, SortTerm } from './predicates.ts';
import { conjunction, conjunctsOf, MANY_ROWS, matchesAll } from './predicates.ts';
import { breaksTiesByKey, isPaged, sortAndPage } from './sort-and-page.ts';
import { RangeFinder, requireSortedIndex } from './sorted-index.ts';

const NEEDS_KEY = new Bypass('condition', "in mode: 'rows', the condition must give a unique key", {
  remedy: "Give one, or use mode: 'table'",
});

/** This few candidates are sorted for each read, rather than found by walking. */
const FEW = 16;
/** A read that lacks its index walks at most this many rows, and then goes to SQL. */
const SHORT_WALK = 200;

/** Finds the equalities that together give a whole unique key, and returns them as one predicate. */
export function uniqueKeyPredicate(
  { keys }: Pick<QueriedTable, 'keys'>,
  parts: readonly Predicate[],
): InPredicate | undefined {
  const equalities = parts.filter((part): part is InPredicate => part.kind === 'in' && !part.negated);
  const lone = (name: string) => equalities.find((one) => one.keys.length === 1 && String(one.spec.names) === name);
  for (const names of keys.unique) {
    const covers = ({ spec }: InPredicate) =>
      spec.names.length === names.length && names.every((name) => spec.names.includes(name));
    const whole = equalities.find(covers);
    if (whole) return whole;
    const pieces = names.length > 1 ? names.map(lone) : [undefined];
    if (pieces.includes(undefined)) continue;
    const key = flatMap(pieces as InPredicate[], ({ keys: [values] }) => values);
    return { ...(pieces[0] as InPredicate), spec: keys.forColumns(names), keys: [key] };
  }
  return undefined;
}

/** The predicate's distinct keys. Undefined if they cannot be looked up in an index. */
function lookupKeysOf(table: QueriedTable, unique: InPredicate): ComparableKey[] | undefined {
  const casts = castPredicateKeys(unique, table.codecs);
  if (!casts || !table.canIndex(unique.spec)) return undefined;
  const wanted = unique.keys.map((values, i) => ({ values, cast: casts[i] }));
  return wanted.length > 1 ? [...new Map(wanted.map((key) => [key.cast, key])).values()] : wanted;
}

interface WalkOptions {
  readonly condition: Predicate;
  readonly test: RowTest;
  /** The walk is given up after this many rows. */
  readonly budget: number;
}

const rangeToWalk = (
  table: ScannableTable,
  order: Uint32Array | undefined,
  [first]: readonly SortTerm[],
  predicate: Predicate,
) => (order && first ? new RangeFinder(table, order, first).rangeFor(predicate) : [0, table.whole.data.length]);

function testAll(rows: readonly RowData[], test: RowTest): Uint8Array {
  const verdicts = new Uint8Array(rows.length);
  for (let i = 0; i < rows.length; i++) verdicts[i] = Number(test(rows[i]));
  return verdicts;
}

/** Tests the rows in `order`, or else in scan order, until the page is full. Undefined if the budget runs out first. */
function walkOrder(
  table: ScannableTable,
  order: Uint32Array | undefined,
  { condition: predicate, test, budget }: WalkOptions,
  { terms, limit = Infinity, offset = 0 }: OrderAndPage,
): RowData[] | undefined {
  const { data } = table.whole;
  const [from, to] = rangeToWalk(table, order, terms, predicate);
  const page: RowData[] = [];
  // Rows are tested several times faster in the order in which they lie in memory, so a long walk tests them all once.
  const long = order ? from + Math.max(MANY_ROWS, data.length / 4) : Infinity;
  let verdicts: Uint8Array | undefined;
  let skipped = 0;
  for (let at = from; at < to && page.length < limit; at++) {
    if (at - from > budget) return undefined;
    if (at > long) verdicts ??= testAll(data, test);
    const position = order ? order[at] : at;
    if ((verdicts?.[position] ?? test(data[position])) && skipped++ >= offset) page.push(data[position]);
  }
  return page;
}

interface ScanState {
  readonly condition: Predicate;
  readonly test: RowTest;
  readonly found: IndexChoice;
}

/** Finds the page by walking the rows in order. Undefined if sorting the candidates is likely to be quicker. */
function pageByWalking(
  table: ScannableTable,
  { condition: predicate, test, found }: ScanState,
  orderAndPage: OrderAndPage,
): RowData[] | undefined {
  const { terms, limit = Infinity, offset = 0 } = orderAndPage;
  const size = table.whole.data.length;
  const count = candidatesIfAny(found)?.size ?? size;
  if (count <= FEW || terms.some(({ path }) => path.length > 0)) return undefined;
  const sorts = terms.length > 0 || breaksTiesByKey(table, orderAndPage);
  const wanted = Math.min(offset + limit, count);
  // Sorting many candidates would block the event loop, whereas a sorted index is built in turns.
  const allowed = sorts && wanted > MANY_ROWS ? size : count * 4;
  const budget = found instanceof Bypass ? SHORT_WALK : allowed;
  if ((wanted * size) / count > budget) return undefined;
  const order = sorts ? requireSortedIndex(table, orderAndPage) : undefined;
  if (order instanceof Bypass) {
    if (isTooSlowWithoutIndex(table, count)) throw order;
    return undefined;
  }
  if (!matchesAll(predicate)) return walkOrder(table, order, { condition: predicate, test, budget }, orderAndPage);
  return order && pickAt(table.whole.data, order.subarray(offset, offset + limit));
}

function tryWalking(
  table: ScannableTable,
  scan: ScanState,
  orderAndPage: OrderAndPage,
): readonly RowData[] | undefined {
  const { terms, ties, limit = Infinity, offset = 0 } = orderAndPage;
  if (terms.length === 0 && (ties === 'refused' || !isPaged(orderAndPage))) return undefined;
  if (ties !== 'refused') return pageByWalking(table, scan, orderAndPage);
  // One extra row is read, to show a tie across the end of the page.
  const leading = pageByWalking(table, scan, { terms, ties: 'ascending', limit: offset + limit + 1 });
  return leading && sortAndPage(table, leading, orderAndPage);
}

function scan(table: QueriedTable, given: Predicate, orderAndPage: OrderAndPage): readonly RowData[] {
  const predicate = resolveCollectionPredicates(table, given);
  const test = compilePredicate(table, predicate);
  if (!table.whole) throw NEEDS_KEY;
  const { data } = table.whole;
  const found = findCandidates(table, predicate);
  const page = tryWalking(table as ScannableTable, { condition: predicate, test, found }, orderAndPage);
  if (page) return page;
  if (found instanceof Bypass) throw found;
  const anyOrder = orderAndPage.ties === 'ignored' || table.ties === 'key';
  const rows = found ? pickAt(data, anyOrder ? found.positions() : inScanOrder(found)) : data;
  return sortAndPage(table, found?.exactFor === predicate ? rows : filterRows(rows, test), orderAndPage);
}

/**
 * The rows that meet the predicate, sorted and paged. Throws a `Bypass` if only the database can answer.
 * `onMissOf` says whether the database is asked about a unique key that memory lacks.
 */
export function selectRows(
  table: QueriedTable,
  predicate: Predicate,
  orderAndPage: OrderAndPage,
  onMissOf: (unique: InPredicate) => MissPolicy,
): MaybeAsync<readonly RowData[]> {
  const parts = conjunctsOf(predicate);
  const unique = uniqueKeyPredicate(table, parts);
  const indexing = unique && table.whole?.indexInTurns(unique.spec);
  if (indexing instanceof Promise) return indexing.then(() => selectRows(table, predicate, orderAndPage, onMissOf));
  const wanted = unique && lookupKeysOf(table, unique);
  // The caller wants every miss checked, and a scan would not notice a row that memory lacks.
  if (unique && !wanted && onMissOf(unique) === 'always') throw unique.inDatabase.refusal();
  if (!unique || !wanted) return retryWhilePending(() => scan(table, predicate, orderAndPage));

  const { spec } = unique;
  const rest = conjunction(parts.filter((part) => part !== unique));
  return andThen(table.byKeys(spec, wanted, onMissOf(unique)), (lists) => {
    const rows = lists.length === 1 ? lists[0] : table.merge(spec, wanted, lists);
    return retryWhilePending(() => sortAndPage(table, filterRows(rows, compilePredicate(table, rest)), orderAndPage));
  });
}
