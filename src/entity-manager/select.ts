import { Bypass } from '../base/bypass.ts';
import type { Data } from '../base/sql.ts';
import type { Wanted } from '../snapshot/key.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { type Clause, castKeys, compileTest, type Test } from './condition.ts';
import type { Reader } from './reader.ts';

const NEEDS_KEY = new Bypass('condition', "in mode: 'rows', the condition must give a unique key", {
  remedy: "Give one, or use mode: 'table'",
});
const UNCOMPARABLE = new Bypass('condition', 'a row holds a value that only the database can compare', {
  remedy: 'Compare other columns, or use a finder',
});

/** The clauses that spell out a unique key, as one clause. */
function uniqueClause(table: CachedTable, clauses: readonly Clause[]): Clause | undefined {
  for (const names of table.keys.unique) {
    const covers = ({ spec }: Clause) =>
      spec.names.length === names.length && names.every((n) => spec.names.includes(n));
    const whole = clauses.find((clause) => clause.keys && covers(clause));
    if (whole) return whole;
    if (names.length === 1) continue;
    const parts = names.map(
      (name) => clauses.find(({ spec, keys }) => keys?.length === 1 && String(spec.names) === name)?.keys?.[0],
    );
    if (!parts.includes(undefined)) return { spec: table.keys.forColumns(names), keys: [parts.flat()] };
  }
  return undefined;
}

export function matching(rows: readonly Data[], test: Test): Data[] | Bypass {
  const met: Data[] = [];
  for (const row of rows) {
    const result = test(row);
    if (result === undefined) return UNCOMPARABLE;
    if (result) met.push(row);
  }
  return met;
}

/** The rows that meet all the clauses, in no certain order. */
export function select(
  reader: Reader,
  clauses: readonly Clause[],
  loadsReference: (spec: KeySpec) => boolean,
): readonly Data[] | Bypass | Promise<readonly Data[] | Bypass> {
  const { table, codecs, all } = reader;
  const unique = uniqueClause(table, clauses);
  const leading = unique ?? clauses.find(({ keys }) => keys);
  const rest = clauses.filter((clause) => clause !== leading);
  const test = rest.length > 0 ? compileTest(rest, codecs) : undefined;
  if (test instanceof Bypass) return test;
  if (!all && !unique) return NEEDS_KEY;
  if (!leading?.keys) {
    const data = all as readonly Data[];
    return test ? matching(data, test) : data;
  }

  const casts = castKeys(leading, codecs);
  if (casts instanceof Bypass) return casts;
  if (!reader.canIndex(leading.spec)) return UNCOMPARABLE;
  let wanted = leading.keys.map((values, i): Wanted => ({ values, cast: casts[i] }));
  if (wanted.length > 1) wanted = [...new Map(wanted.map((key) => [key.cast, key])).values()];
  // MikroORM turns a reference into null if its row is not returned, so that answer must be the database's.
  const onMiss = !unique
    ? 'never'
    : loadsReference(unique.spec)
      ? 'always'
      : table.settings.fallback
        ? 'once'
        : 'never';
  const found = reader.byKeys(leading.spec, wanted, onMiss);
  const narrow = (lists: Data[][]) => {
    const rows = lists.length === 1 ? lists[0] : reader.merge(leading.spec, wanted, lists);
    return test ? matching(rows, test) : rows;
  };
  return found instanceof Promise ? found.then(narrow) : narrow(found);
}
