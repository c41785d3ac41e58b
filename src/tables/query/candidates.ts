// Chooses an index for a condition, so that only some of a table's rows are tested.
import { Bypass } from '../../base/bypass.ts';
import type { Cast } from '../../base/column-types/codec.ts';
import { castKey } from '../../base/column-types/codec.ts';
import { valuesOf } from '../../base/column-types/field.ts';
import { prefixOf } from '../../base/column-types/patterns.ts';
import { pick } from '../../base/lists.ts';
import type { Data } from '../../base/sql.ts';
import { positionsWhere } from '../../base/work.ts';
import type { Kept } from '../snapshot/kept-lists.ts';
import type { IndexSpec } from '../snapshot/key.ts';
import { compile, holdsForNulls, matching } from './condition.ts';
import { indexOf, isListed, keptList, tooSlowWithout } from './kept.ts';
import { castKeys } from './leaves.ts';
import type { Condition, Like, QueriedRows, Related, WholeTable } from './query.ts';
import { allOf, isAlways } from './query.ts';
import { keptOrder, Spans, withPrefix } from './sorted.ts';

/** Up to here, a scan takes microseconds. */
const WORTH_AN_INDEX = 1000;
/** With so few, no better index is looked for. */
const FEW = 64;

/** Among them is every row that meets the condition. */
export interface Candidates {
  readonly size: number;
  positions(): ArrayLike<number>;
  /** The positions come in an index's order, and not in the scan's. */
  readonly shuffled?: boolean;
  /** A condition that they all meet, and no other row does. */
  readonly meet?: Condition | undefined;
}

/** Undefined if no index could help. A `Bypass` if one would, and so much that the database's had better be used. */
export type Narrowed = Candidates | Bypass | undefined;

export const inScanOrder = ({ positions, shuffled }: Candidates) =>
  shuffled ? new Uint32Array(positions()).sort() : positions();

export const unlessLacking = (found: Narrowed) => (found instanceof Bypass ? undefined : found);

function listed(table: WholeTable, kept: Kept, more?: Partial<Candidates>): Narrowed {
  if (isListed(kept)) return { size: kept.length, positions: () => kept, ...more };
  return tooSlowWithout(table, table.whole.data.length) ? kept : undefined;
}

function withKeys({ whole }: WholeTable, spec: IndexSpec, casts: readonly Cast[] | undefined): Candidates | undefined {
  if (!casts || casts.some((cast) => typeof cast === 'symbol')) return undefined;
  const { keys } = indexOf(whole, spec);
  if (!keys.exact) return undefined;
  const lists = [...new Set(casts)].map((cast) => keys.get(cast as string));
  const positions = () => (lists.length === 1 ? lists[0] : lists.flat().sort((a, b) => a - b));
  return { size: lists.reduce((sum, list) => sum + list.length, 0), positions };
}

/** `within` is all that must hold beside the leaf, which may close its range. */
function inOrder(table: WholeTable, { fields }: IndexSpec, within: Condition): Narrowed {
  if (fields.length > 1) return undefined;
  const [field] = fields;
  if (!table.codecs(field).rules?.scale) return undefined;
  const term = { path: [], field, descending: false, nullsLast: true };
  const order = keptOrder(table, { terms: [term], ties: 'ascending' });
  if (!isListed(order)) return listed(table, order);
  const spans = new Spans(table, order, term);
  return listed(table, order.subarray(...spans.of(within)), { shuffled: true, meet: spans.exact ? within : undefined });
}

function withNull(table: WholeTable, { fields: [field] }: IndexSpec, negated: boolean): Narrowed {
  const { whole } = table;
  const meets = (row: Data) => field.read(row) === undefined || (field.read(row) === null) !== negated;
  return listed(
    table,
    keptList(whole, `null${+negated}\0${field.property}`, () => positionsWhere(whole.data, meets)),
  );
}

function byPrefix(table: WholeTable, { spec, operator, pattern, negated }: Like): Narrowed {
  const rules = table.codecs(spec.fields[0]).rules?.[operator];
  const prefix = !negated && rules && !rules.unsure && rules.takes(pattern) && prefixOf(pattern, rules);
  if (!prefix || /\p{Surrogate}/u.test(prefix)) return undefined;
  return listed(table, withPrefix(table, spec.fields[0], prefix), { shuffled: true });
}

/** From the related rows that meet the condition, back along the join. */
function byRelated(table: WholeTable, { link, condition, quantifier }: Related): Narrowed {
  const needsOne = quantifier === 'some' || (quantifier === 'joined' && holdsForNulls(condition) === false);
  const { target, from, to } = link;
  if (!needsOne || !target.whole || isAlways(condition)) return undefined;
  const wanted = allOf([link.on, condition]);
  const found = candidates(target, wanted);
  if (found instanceof Bypass) return found;
  // The other way, a reference is followed from each row, and a collection to each of its rows.
  const otherwise = link.reference ? table.whole.data.length : target.whole.data.length / 4;
  if ((found?.size ?? target.whole.data.length) >= otherwise) return undefined;
  const [own, theirs] = [from.fields.map(table.codecs), to.fields.map(target.codecs)];
  const keys = matching(found ? pick(target.whole.data, found.positions()) : target.whole.data, compile(target, wanted))
    .map((row) => valuesOf(to.fields, row))
    .filter((values) => !values.includes(null));
  const casts = keys.map((values) => castKey(own, values));
  // The two columns may compare by different rules.
  const agree = keys.every((values, i) => !values.includes(undefined) && castKey(theirs, values) === casts[i]);
  return agree ? withKeys(table, from, casts) : undefined;
}

function fewest(table: WholeTable, all: Condition, parts: readonly Condition[]): Narrowed {
  let best: Candidates | undefined;
  let lacking: Bypass | undefined;
  for (const part of parts.toSorted((a, b) => Number(b.kind === 'in') - Number(a.kind === 'in'))) {
    if (best && best.size <= FEW) break;
    const found = narrow(table, part, all);
    if (found instanceof Bypass) lacking = found;
    else if (found && found.size < (best?.size ?? Infinity)) best = found;
  }
  return lacking && (!best || tooSlowWithout(table, best.size)) ? lacking : best;
}

function union(table: WholeTable, parts: readonly Condition[]): Narrowed {
  const lists: Candidates[] = [];
  for (const part of parts) {
    const found = narrow(table, part, part);
    if (!found || found instanceof Bypass) return found;
    lists.push(found);
  }
  const size = lists.reduce((sum, list) => sum + list.size, 0);
  // Past this, weeding out the rows that two lists share costs more than a scan.
  if (size * 8 > table.whole.data.length) return undefined;
  const positions = () => [...new Set(lists.flatMap((list) => Array.from(list.positions())))];
  return { size, positions, shuffled: true };
}

function narrow(table: WholeTable, condition: Condition, within: Condition): Narrowed {
  if (condition.kind === 'and') return fewest(table, condition, condition.parts);
  const equals = condition.kind === 'in' && !condition.negated;
  const hashed = equals ? withKeys(table, condition.spec, castKeys(condition, table.codecs)) : undefined;
  if (hashed || table.whole.data.length <= WORTH_AN_INDEX) return hashed && { ...hashed, meet: condition };
  switch (condition.kind) {
    case 'or':
      return union(table, condition.parts);
    case 'related':
      return byRelated(table, condition);
    case 'among':
      return condition.negated ? undefined : { size: condition.positions.length, positions: () => condition.positions };
    case 'null':
      return withNull(table, condition.spec, condition.negated);
    case 'like':
      return byPrefix(table, condition);
    default:
      return equals || condition.kind === 'range' ? inOrder(table, condition.spec, within) : undefined;
  }
}

export function candidates(table: QueriedRows, condition: Condition): Narrowed {
  return table.whole && narrow(table as WholeTable, condition, condition);
}

/** Answers each condition on a large collection from that table's own index, where one leaves few of its rows. */
export function withCollectionsFound(table: QueriedRows, condition: Condition): Condition {
  if (condition.kind === 'and' || condition.kind === 'or') {
    const parts = condition.parts.map((part) => withCollectionsFound(table, part));
    return parts.every((part, i) => part === condition.parts[i]) ? condition : { kind: condition.kind, parts };
  }
  if (condition.kind !== 'related' || condition.link.reference || !table.whole) return condition;
  if ((condition.link.target.whole?.data.length ?? 0) <= WORTH_AN_INDEX) return condition;
  const negated = condition.quantifier === 'none';
  const found = byRelated(table as WholeTable, negated ? { ...condition, quantifier: 'some' } : condition);
  if (found instanceof Bypass) throw found;
  return found ? { kind: 'among', positions: found.positions(), negated } : condition;
}
