import { Bypass } from '../base/bypass.ts';
import { flatMap } from '../base/lists.ts';
import type { MaybeAsync } from '../base/maybe-async.ts';
import { andThen } from '../base/maybe-async.ts';
import type { Data } from '../base/sql.ts';
import type { Wanted } from '../snapshot/key.ts';
import type { OnMiss } from '../snapshot/snapshot.ts';
import { arrange, isPaged } from './arrange.ts';
import { type Candidates, candidates, withCollectionsFound } from './candidates.ts';
import { compile, matching } from './condition.ts';
import { castKeys, type Test } from './leaves.ts';
import { settle } from './pending.ts';
import type { Arrangement, Condition, OneOf, QueriedRows } from './query.ts';
import { allOf, conjuncts } from './query.ts';
import { Spans, sortedRows } from './sorted.ts';

const NEEDS_KEY = new Bypass('condition', "in mode: 'rows', the condition must give a unique key", {
  remedy: "Give one, or use mode: 'table'",
});

/** So few rows are sorted anew each time. */
const FEW = 16;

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

interface Scan {
  readonly condition: Condition;
  readonly test: Test;
  readonly found: Candidates | undefined;
}

/** Goes through the kept order until the page is full. Undefined if sorting the candidates is the shorter way. */
function walk(table: QueriedRows, { condition, test, found }: Scan, arrangement: Arrangement): Data[] | undefined {
  const { terms, ties, limit = Infinity, offset = 0 } = arrangement;
  const size = table.whole?.data.length ?? 0;
  const count = found?.size ?? size;
  const budget = count * 4;
  const expected = (Math.min(offset + limit, count) * size) / count;
  if (count <= FEW || expected > budget || ties === 'refused' || terms.some(({ path }) => path.length > 0)) {
    return undefined;
  }
  const rows = sortedRows(table, arrangement);
  if (!rows) return undefined;
  const [from, to] = terms.length > 0 ? new Spans(table, rows, terms[0]).of(condition) : [0, size];
  const page: Data[] = [];
  let skipped = 0;
  for (let at = from; at < to && page.length < limit; at++) {
    if (at - from > budget) return undefined;
    if (test(rows[at]) && skipped++ >= offset) page.push(rows[at]);
  }
  return page;
}

function scan(table: QueriedRows, given: Condition, arrangement: Arrangement): readonly Data[] {
  const condition = withCollectionsFound(table, given);
  const test = compile(table, condition);
  if (!table.whole) throw NEEDS_KEY;
  const found = candidates(table, condition);
  const ordered = arrangement.terms.length > 0 || isPaged(arrangement);
  const page = ordered ? walk(table, { condition, test, found }, arrangement) : undefined;
  if (page) return page;
  const rows = found?.rows() ?? table.whole.data;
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
