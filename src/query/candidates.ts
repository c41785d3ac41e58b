// Chooses an index for a condition, so that only some of a table's rows are tested.
import type { Data } from '../base/sql.ts';
import type { Cast } from '../keys/codec.ts';
import { castKey } from '../keys/codec.ts';
import { valuesOf } from '../keys/field.ts';
import { prefixOf } from '../keys/patterns.ts';
import type { IndexSpec } from '../snapshot/key.ts';
import { compile, holdsForNulls, matching } from './condition.ts';
import { castKeys } from './leaves.ts';
import type { Condition, Like, QueriedRows, Related } from './query.ts';
import { allOf, isAlways } from './query.ts';
import { type Span, Spans, sortedRows, withPrefix } from './sorted.ts';

/** Up to here, a scan takes microseconds. */
const WORTH_AN_INDEX = 1000;
/** With so few, no better index is looked for. */
const FEW = 64;

/** Among them is every row that meets the condition. */
export interface Candidates {
  readonly size: number;
  rows(): readonly Data[];
  /** A condition that they all meet, and no other row does. */
  readonly meet?: Condition | undefined;
}

type Whole = QueriedRows & { readonly whole: NonNullable<QueriedRows['whole']> };

const ofSpan = (rows: readonly Data[], [from, to]: Span) => ({ size: to - from, rows: () => rows.slice(from, to) });

function withKeys({ whole }: Whole, spec: IndexSpec, casts: readonly Cast[] | undefined): Candidates | undefined {
  if (!casts || casts.some((cast) => typeof cast === 'symbol')) return undefined;
  const { keys } = whole.index(spec);
  if (!keys.exact) return undefined;
  const lists = [...new Set(casts)].map((cast) => keys.get(cast as string));
  const positions = () => (lists.length === 1 ? lists[0] : lists.flat().sort((a, b) => a - b));
  return {
    size: lists.reduce((sum, list) => sum + list.length, 0),
    rows: () => positions().map((position) => whole.data[position]),
  };
}

/** `within` is all that must hold beside the leaf, which may close its range. */
function inOrder(table: Whole, { fields }: IndexSpec, within: Condition): Candidates | undefined {
  if (fields.length > 1) return undefined;
  const [field] = fields;
  if (!table.codecs(field).rules?.scale) return undefined;
  const term = { path: [], field, descending: false, nullsLast: true };
  const rows = sortedRows(table, { terms: [term], ties: 'ascending' });
  if (!rows) return undefined;
  const spans = new Spans(table, rows, term);
  return { ...ofSpan(rows, spans.of(within)), meet: spans.exact ? within : undefined };
}

function withNull({ whole }: Whole, { fields: [field] }: IndexSpec, negated: boolean): Candidates | undefined {
  const meets = (row: Data) => field.read(row) === undefined || (field.read(row) === null) !== negated;
  const rows = whole.keep(`null${+negated}\0${field.property}`, () => whole.data.filter(meets));
  return rows && { size: rows.length, rows: () => rows };
}

function byPrefix(table: Whole, { spec, operator, pattern, negated }: Like): Candidates | undefined {
  const rules = table.codecs(spec.fields[0]).rules?.[operator];
  const prefix = !negated && rules && !rules.unsure && rules.takes(pattern) && prefixOf(pattern, rules);
  const found = prefix && !/\p{Surrogate}/u.test(prefix) ? withPrefix(table, spec.fields[0], prefix) : undefined;
  return found && ofSpan(...found);
}

/** From the related rows that meet the condition, back along the join. */
function byRelated(table: Whole, { link, condition, quantifier }: Related): Candidates | undefined {
  const needsOne = quantifier === 'some' || (quantifier === 'joined' && holdsForNulls(condition) === false);
  const { target, from, to } = link;
  if (!needsOne || !target.whole || isAlways(condition)) return undefined;
  const wanted = allOf([link.on, condition]);
  const found = candidates(target, wanted);
  // The other way, a reference is followed from each row, and a collection to each of its rows.
  const otherwise = link.reference ? table.whole.data.length : target.whole.data.length / 4;
  if ((found?.size ?? target.whole.data.length) >= otherwise) return undefined;
  const [own, theirs] = [from.fields.map(table.codecs), to.fields.map(target.codecs)];
  const keys = matching(found?.rows() ?? target.whole.data, compile(target, wanted))
    .map((row) => valuesOf(to.fields, row))
    .filter((values) => !values.includes(null));
  const casts = keys.map((values) => castKey(own, values));
  // The two columns may compare by different rules.
  const agree = keys.every((values, i) => !values.includes(undefined) && castKey(theirs, values) === casts[i]);
  return agree ? withKeys(table, from, casts) : undefined;
}

function fewest(table: Whole, all: Condition, parts: readonly Condition[]): Candidates | undefined {
  let best: Candidates | undefined;
  for (const part of parts.toSorted((a, b) => Number(b.kind === 'in') - Number(a.kind === 'in'))) {
    if (best && best.size <= FEW) break;
    const found = narrow(table, part, all);
    if (found && found.size < (best?.size ?? Infinity)) best = found;
  }
  return best;
}

function union(table: Whole, parts: readonly Condition[]): Candidates | undefined {
  const lists: Candidates[] = [];
  for (const part of parts) {
    const found = narrow(table, part, part);
    if (!found) return undefined;
    lists.push(found);
  }
  const size = lists.reduce((sum, list) => sum + list.size, 0);
  // Past this, weeding out the rows that two lists share costs more than a scan.
  if (size * 8 > table.whole.data.length) return undefined;
  return { size, rows: () => [...new Set(lists.flatMap((list) => list.rows()))] };
}

function narrow(table: Whole, condition: Condition, within: Condition): Candidates | undefined {
  if (condition.kind === 'and') return fewest(table, condition, condition.parts);
  const equals = condition.kind === 'in' && !condition.negated;
  const hashed = equals ? withKeys(table, condition.spec, castKeys(condition, table.codecs)) : undefined;
  // A small table keeps the order in which it was read.
  if (hashed || table.whole.data.length <= WORTH_AN_INDEX) return hashed && { ...hashed, meet: condition };
  switch (condition.kind) {
    case 'or':
      return union(table, condition.parts);
    case 'related':
      return byRelated(table, condition);
    case 'among':
      return condition.negated ? undefined : { size: condition.rows.length, rows: () => condition.rows };
    case 'null':
      return withNull(table, condition.spec, condition.negated);
    case 'like':
      return byPrefix(table, condition);
    default:
      return equals || condition.kind === 'range' ? inOrder(table, condition.spec, within) : undefined;
  }
}

/** Undefined if every row must be tested. */
export function candidates(table: QueriedRows, condition: Condition): Candidates | undefined {
  return table.whole && narrow(table as Whole, condition, condition);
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
  const found = byRelated(table as Whole, negated ? { ...condition, quantifier: 'some' } : condition);
  return found ? { kind: 'among', rows: found.rows(), negated } : condition;
}
