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
export interface CandidateRows {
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

function fromList(table: ScannableTable, kept: ListOrBypass, more?: Partial<CandidateRows>): IndexChoice {
  if (isPositionList(kept)) return { size: kept.length, positions: () => kept, ...more };
  return isTooSlowWithoutIndex(table, table.whole.data.length) ? kept : undefined;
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
  const spans = new RangeFinder(table, order, term);
  return fromList(table, order.subarray(...spans.rangeFor(within)), {
    shuffled: true,
    exactFor: spans.exact ? within : undefined,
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
function byRelated(table: ScannableTable, { link, predicate: condition, quantifier }: RelationPredicate): IndexChoice {
  const needsOne = quantifier === 'some' || (quantifier === 'joined' && holdsForNulls(condition) === false);
  const { target, from, to } = link;
  if (!needsOne || !target.whole || matchesAll(condition)) return undefined;
  const wanted = conjunction([link.on, condition]);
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

function chooseIndex(table: ScannableTable, condition: Predicate, within: Predicate): IndexChoice {
  if (condition.kind === 'and') return byBestPart(table, condition, condition.parts);
  const equals = condition.kind === 'in' && !condition.negated;
  const hashed = equals ? byEquality(table, condition.spec, castPredicateKeys(condition, table.codecs)) : undefined;
  if (hashed || table.whole.data.length <= WORTH_AN_INDEX) return hashed && { ...hashed, exactFor: condition };
  switch (condition.kind) {
    case 'or':
      return byUnion(table, condition.parts);
    case 'related':
      return byRelated(table, condition);
    case 'among':
      return condition.negated ? undefined : { size: condition.positions.length, positions: () => condition.positions };
    case 'null':
      return byNull(table, condition.spec, condition.negated);
    case 'like':
      return byPrefix(table, condition);
    default:
      return equals || condition.kind === 'range' ? bySortedIndex(table, condition.spec, within) : undefined;
  }
}

export function findCandidates(table: QueriedTable, condition: Predicate): IndexChoice {
  return table.whole && chooseIndex(table as ScannableTable, condition, condition);
}

/**
 * Replaces each predicate on a large collection by the positions of the owners that meet it, where starting from the
 * collection's side leaves few rows.
 */
export function resolveCollectionPredicates(table: QueriedTable, condition: Predicate): Predicate {
  if (condition.kind === 'and' || condition.kind === 'or') {
    const parts = condition.parts.map((part) => resolveCollectionPredicates(table, part));
    return parts.every((part, i) => part === condition.parts[i]) ? condition : { kind: condition.kind, parts };
  }
  if (condition.kind !== 'related' || condition.link.reference || !table.whole) return condition;
  if ((condition.link.target.whole?.data.length ?? 0) <= WORTH_AN_INDEX) return condition;
  const negated = condition.quantifier === 'none';
  const found = byRelated(table as ScannableTable, negated ? { ...condition, quantifier: 'some' } : condition);
  if (found instanceof Bypass) throw found;
  return found ? { kind: 'among', positions: found.positions(), negated } : condition;
}
