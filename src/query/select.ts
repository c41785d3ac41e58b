import { Bypass } from '../base/bypass.ts';
import type { MaybeAsync } from '../base/maybe-async.ts';
import { andThen } from '../base/maybe-async.ts';
import type { Data } from '../base/sql.ts';
import type { Codecs } from '../keys/field.ts';
import type { IndexSpec, Wanted } from '../snapshot/key.ts';
import type { OnMiss } from '../snapshot/snapshot.ts';
import { castKeys, compileTest, matching, UNCOMPARABLE } from './condition.ts';
import type { Clause, QueriedRows } from './query.ts';

const NEEDS_KEY = new Bypass('condition', "in mode: 'rows', the condition must give a unique key", {
  remedy: "Give one, or use mode: 'table'",
});

/** The clauses that spell out a unique key, as one clause. */
function uniqueClause({ keys }: QueriedRows, clauses: readonly Clause[]): Clause | undefined {
  const loneValueOf = (name: string) =>
    clauses.find((clause) => clause.keys?.length === 1 && String(clause.spec.names) === name)?.keys?.[0];
  for (const names of keys.unique) {
    const covers = ({ spec }: Clause) =>
      spec.names.length === names.length && names.every((n) => spec.names.includes(n));
    const whole = clauses.find((clause) => clause.keys && covers(clause));
    if (whole) return whole;
    if (names.length === 1) continue;
    const parts = names.map(loneValueOf);
    if (!parts.includes(undefined)) return { spec: keys.forColumns(names), keys: [parts.flat()] };
  }
  return undefined;
}

/** A clause's keys, each once. */
function wantedBy(clause: Clause, codecs: Codecs): Wanted[] {
  const casts = castKeys(clause, codecs);
  const wanted = (clause.keys ?? []).map((values, i) => ({ values, cast: casts[i] }));
  return wanted.length > 1 ? [...new Map(wanted.map((key) => [key.cast, key])).values()] : wanted;
}

/**
 * The rows that meet all the clauses, in no certain order. Throws a `Bypass` if only the database can say.
 * `onMissOf` says what becomes of a unique key that memory lacks.
 */
export function select(
  rows: QueriedRows,
  clauses: readonly Clause[],
  onMissOf: (unique: IndexSpec) => OnMiss,
): MaybeAsync<readonly Data[]> {
  const unique = uniqueClause(rows, clauses);
  const indexed = unique ?? clauses.find(({ keys }) => keys);
  const rest = clauses.filter((clause) => clause !== indexed);
  const test = compileTest(rest, rows.codecs);
  if (!unique && !rows.all) throw NEEDS_KEY;
  if (!indexed) return matching(rows.all as readonly Data[], test);

  const { spec } = indexed;
  const wanted = wantedBy(indexed, rows.codecs);
  if (!rows.canIndex(spec)) throw UNCOMPARABLE;
  const found = rows.byKeys(spec, wanted, unique ? onMissOf(spec) : 'never');
  return andThen(found, (lists) => matching(lists.length === 1 ? lists[0] : rows.merge(spec, wanted, lists), test));
}
