import { Bypass } from '../../base/bypass.ts';
import { flatMap, pick } from '../../base/lists.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { andThen } from '../../base/maybe-async.ts';
import type { Data } from '../../base/sql.ts';
import type { Wanted } from '../snapshot/key.ts';
import type { OnMiss } from '../snapshot/snapshot.ts';
import { arrange, breaksTies, isPaged } from './arrange.ts';
import { candidates, inScanOrder, type Narrowed, unlessLacking, withCollectionsFound } from './candidates.ts';
import { compile, matching } from './condition.ts';
import { tooSlowWithout } from './kept.ts';
import { castKeys, type Test } from './leaves.ts';
import { settle } from './pending.ts';
import type { Arrangement, Condition, OneOf, QueriedRows, Term, WholeTable } from './query.ts';
import { allOf, conjuncts, isAlways, MANY_ROWS } from './query.ts';
import { keptOrder, Spans } from './sorted.ts';

const NEEDS_KEY = new Bypass('condition', "in mode: 'rows', the condition must give a unique key", {
  remedy: "Give one, or use mode: 'table'",
});

/** So few rows are sorted anew each time. */
const FEW = 16;
/** A read that may yet be left to the database first looks at no more rows than this. */
const BRIEFLY = 200;

/** The parts of a condition that spell out a unique key, as one. */
function uniqueKey({ keys }: QueriedRows, parts: readonly Condition[]): OneOf | undefined {
  const equalities = parts.filter((part): part is OneOf => part.kind === 'in' && !part.negated);
  const lone = (name: string) => equalities.find((one) => one.keys.length === 1 && String(one.spec.names) === name);
  for (const names of keys.unique) {
    const covers = ({ spec }: OneOf) =>
      spec.names.length === names.length && names.every((name) => spec.names.includes(name));
    const whole = equalities.find(covers);
    if (whole) return whole;
    const pieces = names.length > 1 ? names.map(lone) : [undefined];
    if (pieces.includes(undefined)) continue;
    const key = flatMap(pieces as OneOf[], ({ keys: [values] }) => values);
    return { ...(pieces[0] as OneOf), spec: keys.forColumns(names), keys: [key] };
  }
  return undefined;
}

/** Its keys, each once. Undefined if no index can be asked for them. */
function wantedBy(table: QueriedRows, unique: OneOf): Wanted[] | undefined {
  const casts = castKeys(unique, table.codecs);
  if (!casts || !table.canIndex(unique.spec)) return undefined;
  const wanted = unique.keys.map((values, i) => ({ values, cast: casts[i] }));
  return wanted.length > 1 ? [...new Map(wanted.map((key) => [key.cast, key])).values()] : wanted;
}

interface Walk {
  readonly condition: Condition;
  readonly test: Test;
  /** It is given up after so many rows. */
  readonly budget: number;
}

const spanOf = (table: WholeTable, order: Uint32Array | undefined, [first]: readonly Term[], condition: Condition) =>
  order && first ? new Spans(table, order, first).of(condition) : [0, table.whole.data.length];

function verdictsOf(rows: readonly Data[], test: Test): Uint8Array {
  const verdicts = new Uint8Array(rows.length);
  for (let i = 0; i < rows.length; i++) verdicts[i] = Number(test(rows[i]));
  return verdicts;
}

/** Goes through the rows in `order`, or else as they were scanned, until the page is full. */
function walk(
  table: WholeTable,
  order: Uint32Array | undefined,
  { condition, test, budget }: Walk,
  { terms, limit = Infinity, offset = 0 }: Arrangement,
): Data[] | undefined {
  const { data } = table.whole;
  const [from, to] = spanOf(table, order, terms, condition);
  const page: Data[] = [];
  // Rows are tested several times faster in the order in which they lie in memory, so a long walk tests them all.
  const long = order ? from + Math.max(MANY_ROWS, data.length / 4) : Infinity;
  let verdicts: Uint8Array | undefined;
  let skipped = 0;
  for (let at = from; at < to && page.length < limit; at++) {
    if (at - from > budget) return undefined;
    if (at > long) verdicts ??= verdictsOf(data, test);
    const position = order ? order[at] : at;
    if ((verdicts?.[position] ?? test(data[position])) && skipped++ >= offset) page.push(data[position]);
  }
  return page;
}

interface Scan {
  readonly condition: Condition;
  readonly test: Test;
  readonly found: Narrowed;
}

/** Undefined if sorting the candidates is the shorter way. */
function byWalking(table: WholeTable, { condition, test, found }: Scan, arrangement: Arrangement): Data[] | undefined {
  const { terms, limit = Infinity, offset = 0 } = arrangement;
  const size = table.whole.data.length;
  const count = unlessLacking(found)?.size ?? size;
  if (count <= FEW || terms.some(({ path }) => path.length > 0)) return undefined;
  const sorts = terms.length > 0 || breaksTies(table, arrangement);
  const wanted = Math.min(offset + limit, count);
  // Sorting many rows here would block the event loop, which making a kept order does not.
  const allowed = sorts && wanted > MANY_ROWS ? size : count * 4;
  const budget = found instanceof Bypass ? BRIEFLY : allowed;
  if ((wanted * size) / count > budget) return undefined;
  const order = sorts ? keptOrder(table, arrangement) : undefined;
  if (order instanceof Bypass) {
    if (tooSlowWithout(table, count)) throw order;
    return undefined;
  }
  if (!isAlways(condition)) return walk(table, order, { condition, test, budget }, arrangement);
  return order && pick(table.whole.data, order.subarray(offset, offset + limit));
}

function walked(table: WholeTable, scan: Scan, arrangement: Arrangement): readonly Data[] | undefined {
  const { terms, ties, limit = Infinity, offset = 0 } = arrangement;
  if (terms.length === 0 && (ties === 'refused' || !isPaged(arrangement))) return undefined;
  if (ties !== 'refused') return byWalking(table, scan, arrangement);
  // One row more shows a tie across the end of the page.
  const leading = byWalking(table, scan, { terms, ties: 'ascending', limit: offset + limit + 1 });
  return leading && arrange(table, leading, arrangement);
}

function scan(table: QueriedRows, given: Condition, arrangement: Arrangement): readonly Data[] {
  const condition = withCollectionsFound(table, given);
  const test = compile(table, condition);
  if (!table.whole) throw NEEDS_KEY;
  const { data } = table.whole;
  const found = candidates(table, condition);
  const page = walked(table as WholeTable, { condition, test, found }, arrangement);
  if (page) return page;
  if (found instanceof Bypass) throw found;
  const anyOrder = arrangement.ties === 'ignored' || table.ties === 'key';
  const rows = found ? pick(data, anyOrder ? found.positions() : inScanOrder(found)) : data;
  return arrange(table, found?.meet === condition ? rows : matching(rows, test), arrangement);
}

/**
 * The rows that meet the condition, in order. Throws a `Bypass` if only the database can say.
 * `onMissOf` says what becomes of a unique key that memory lacks.
 */
export function select(
  table: QueriedRows,
  condition: Condition,
  arrangement: Arrangement,
  onMissOf: (unique: OneOf) => OnMiss,
): MaybeAsync<readonly Data[]> {
  const parts = conjuncts(condition);
  const unique = uniqueKey(table, parts);
  const indexing = unique && table.whole?.indexSoon(unique.spec);
  if (indexing instanceof Promise) return indexing.then(() => select(table, condition, arrangement, onMissOf));
  const wanted = unique && wantedBy(table, unique);
  // A scan would not notice a row that memory lacks.
  if (unique && !wanted && onMissOf(unique) === 'always') throw unique.inquiry.refusal();
  if (!unique || !wanted) return settle(() => scan(table, condition, arrangement));

  const { spec } = unique;
  const rest = allOf(parts.filter((part) => part !== unique));
  return andThen(table.byKeys(spec, wanted, onMissOf(unique)), (lists) => {
    const rows = lists.length === 1 ? lists[0] : table.merge(spec, wanted, lists);
    return settle(() => arrange(table, matching(rows, compile(table, rest)), arrangement));
  });
}
