// Chooses an index for a predicate, so that only some of a table's rows have to be tested.
import { Bypass } from '../../base/bypass.ts';
import type { CastResult } from '../../base/column-types/codec.ts';
import { castKey } from '../../base/column-types/codec.ts';
import { readKeyFields } from '../../base/column-types/key-field.ts';
import { likePrefixOf } from '../../base/column-types/like-patterns.ts';
import { pickAt } from '../../base/lists.ts';
import { positionsWhere } from '../../base/pausable-work.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { IndexSpec } from '../snapshot/lookup-keys.ts';
import type { ListOrBypass } from '../snapshot/position-list-cache.ts';
import { castPredicateKeys } from './compile-operators.ts';
import { compilePredicate, filterRows, holdsForNulls } from './compile-predicate.ts';
import { isPositionList, isTooSlowWithoutIndex, requireIndex, requirePositionList } from './lazy-indexes.ts';
import type { LikePredicate, Predicate, QueriedTable, RelationPredicate, ScannableTable } from './predicates.ts';
import { conjunction, matchesAll } from './predicates.ts';
import { positionsWithPrefix, RangeFinder, requireSortedIndex } from './sorted-index.ts';

/** A scan of this many rows takes microseconds, so smaller tables get no index except for equality. */
const WORTH_AN_INDEX = 1000;
/** With this few candidates, no better index is looked for. */
const FEW = 64;

/** Rows that an index has picked out. They include every row that meets the predicate, and perhaps others. */
interface CandidateRows {
  readonly size: number;
  positions(): ArrayLike<number>;
  /** Whether the positions come in an index's order rather than in scan order. */
  readonly shuffled?: boolean;
  /** A predicate that exactly these rows meet, so that they need not be tested against it. */
  readonly exactFor?: Predicate | undefined;
}

/**
 * Undefined if no index could help. A `Bypass` if the index that would help is not available, and the read would be so
 * slow without it that it should go to SQL.
 */
export type IndexChoice = CandidateRows | Bypass | undefined;

export const inScanOrder = ({ positions, shuffled }: CandidateRows) =>
  shuffled ? new Uint32Array(positions()).sort() : positions();

export const candidatesIfAny = (found: IndexChoice) => (found instanceof Bypass ? undefined : found);

function fromList(table: ScannableTable, list: ListOrBypass, more?: Partial<CandidateRows>): IndexChoice {
  if (isPositionList(list)) return { size: list.length, positions: () => list, ...more };
  return isTooSlowWithoutIndex(table, table.whole.data.length) ? list : undefined;
}

function byEquality(
  { whole }: ScannableTable,
  spec: IndexSpec,
  casts: readonly CastResult[] | undefined,
): CandidateRows | undefined {
  if (!casts || casts.some((cast) => typeof cast === 'symbol')) return undefined;
  const { keys } = requireIndex(whole, spec);
  if (!keys.exact) return undefined;
  const lists = [...new Set(casts)].map((cast) => keys.get(cast as string));
  const positions = () => (lists.length === 1 ? lists[0] : lists.flat().sort((a, b) => a - b));
  return { size: lists.reduce((sum, list) => sum + list.length, 0), positions };
}

/** Finds candidates in a sorted index of the column. `within` is the whole conjunction, which may narrow the range. */
function bySortedIndex(table: ScannableTable, { fields }: IndexSpec, within: Predicate): IndexChoice {
  if (fields.length > 1) return undefined;
  const [field] = fields;
  if (!table.codecs(field).rules?.scale) return undefined;
  const term = { path: [], field, descending: false, nullsLast: true };
  const order = requireSortedIndex(table, { terms: [term], ties: 'ascending' });
  if (!isPositionList(order)) return fromList(table, order);
  const ranges = new RangeFinder(table, order, term);
  return fromList(table, order.subarray(...ranges.rangeFor(within)), {
    shuffled: true,
    exactFor: ranges.exact ? within : undefined,
  });
}

function byNull(table: ScannableTable, { fields: [field] }: IndexSpec, negated: boolean): IndexChoice {
  const { whole } = table;
  const meets = (row: RowData) => field.read(row) === undefined || (field.read(row) === null) !== negated;
  return fromList(
    table,
    requirePositionList(whole, `null${+negated}\0${field.property}`, () => positionsWhere(whole.data, meets)),
  );
}

function byPrefix(table: ScannableTable, { spec, operator, pattern, negated }: LikePredicate): IndexChoice {
  const rules = table.codecs(spec.fields[0]).rules?.[operator];
  const prefix = !negated && rules && !rules.unsure && rules.takes(pattern) && likePrefixOf(pattern, rules);
  if (!prefix || /\p{Surrogate}/u.test(prefix)) return undefined;
  return fromList(table, positionsWithPrefix(table, spec.fields[0], prefix), { shuffled: true });
}

/** Finds the related rows that meet the predicate, and follows the join backwards from them. */
function byRelated(table: ScannableTable, { link, predicate, quantifier }: RelationPredicate): IndexChoice {
  const needsOne = quantifier === 'some' || (quantifier === 'joined' && holdsForNulls(predicate) === false);
  const { target, from, to } = link;
  if (!needsOne || !target.whole || matchesAll(predicate)) return undefined;
  const wanted = conjunction([link.on, predicate]);
  const found = findCandidates(target, wanted);
  if (found instanceof Bypass) return found;
  // The cost of going forwards instead: a reference is followed from each row, and a collection to each of its rows.
  const otherwise = link.reference ? table.whole.data.length : target.whole.data.length / 4;
  if ((found?.size ?? target.whole.data.length) >= otherwise) return undefined;
  const [own, theirs] = [from.fields.map(table.codecs), to.fields.map(target.codecs)];
  const keys = filterRows(
    found ? pickAt(target.whole.data, found.positions()) : target.whole.data,
    compilePredicate(target, wanted),
  )
    .map((row) => readKeyFields(to.fields, row))
    .filter((values) => !values.includes(null));
  const casts = keys.map((values) => castKey(own, values));
  // The two columns may compare by different rules, so each key must mean the same in both.
  const agree = keys.every((values, i) => !values.includes(undefined) && castKey(theirs, values) === casts[i]);
  return agree ? byEquality(table, from, casts) : undefined;
}

/** For an `and`: the candidates of the part that has the fewest. Equalities are tried first. */
function byBestPart(table: ScannableTable, all: Predicate, parts: readonly Predicate[]): IndexChoice {
  let best: CandidateRows | undefined;
  let lacking: Bypass | undefined;
  for (const part of parts.toSorted((a, b) => Number(b.kind === 'in') - Number(a.kind === 'in'))) {
    if (best && best.size <= FEW) break;
    const found = chooseIndex(table, part, all);
    if (found instanceof Bypass) lacking = found;
    else if (found && found.size < (best?.size ?? Infinity)) best = found;
  }
  return lacking && (!best || isTooSlowWithoutIndex(table, best.size)) ? lacking : best;
}

/** For an `or`: the candidates of all its parts together. */
function byUnion(table: ScannableTable, parts: readonly Predicate[]): IndexChoice {
  const lists: CandidateRows[] = [];
  for (const part of parts) {
    const found = chooseIndex(table, part, part);
    if (!found || found instanceof Bypass) return found;
    lists.push(found);
  }
  const size = lists.reduce((sum, list) => sum + list.size, 0);
  // With more candidates than this, removing the duplicates costs more than a scan.
  if (size * 8 > table.whole.data.length) return undefined;
  const positions = () => [...new Set(lists.flatMap((list) => Array.from(list.positions())))];
  return { size, positions, shuffled: true };
}

function chooseIndex(table: ScannableTable, predicate: Predicate, within: Predicate): IndexChoice {
  if (predicate.kind === 'and') return byBestPart(table, predicate, predicate.parts);
  const equals = predicate.kind === 'in' && !predicate.negated;
  const hashed = equals ? byEquality(table, predicate.spec, castPredicateKeys(predicate, table.codecs)) : undefined;
  if (hashed || table.whole.data.length <= WORTH_AN_INDEX) return hashed && { ...hashed, exactFor: predicate };
  switch (predicate.kind) {
    case 'or':
      return byUnion(table, predicate.parts);
    case 'related':
      return byRelated(table, predicate);
    case 'positions':
      return predicate.negated ? undefined : { size: predicate.positions.length, positions: () => predicate.positions };
    case 'null':
      return byNull(table, predicate.spec, predicate.negated);
    case 'like':
      return byPrefix(table, predicate);
    default:
      return equals || predicate.kind === 'range' ? bySortedIndex(table, predicate.spec, within) : undefined;
  }
}

export function findCandidates(table: QueriedTable, predicate: Predicate): IndexChoice {
  return table.whole && chooseIndex(table as ScannableTable, predicate, predicate);
}

/**
 * Replaces each predicate on a large collection by the positions of the owners that meet it, where starting from the
 * collection's side leaves few rows.
 */
export function resolveCollectionPredicates(table: QueriedTable, predicate: Predicate): Predicate {
  if (predicate.kind === 'and' || predicate.kind === 'or') {
    const parts = predicate.parts.map((part) => resolveCollectionPredicates(table, part));
    return parts.every((part, i) => part === predicate.parts[i]) ? predicate : { kind: predicate.kind, parts };
  }
  if (predicate.kind !== 'related' || predicate.link.reference || !table.whole) return predicate;
  if ((predicate.link.target.whole?.data.length ?? 0) <= WORTH_AN_INDEX) return predicate;
  const negated = predicate.quantifier === 'none';
  const found = byRelated(table as ScannableTable, negated ? { ...predicate, quantifier: 'some' } : predicate);
  if (found instanceof Bypass) throw found;
  return found ? { kind: 'positions', positions: found.positions(), negated } : predicate;
}
