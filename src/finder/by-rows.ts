// Lookups in a table with `mode: 'rows'`.
import { FinderCacheError } from '../base/errors.ts';
import { castKey, NEVER } from '../keys/codec.ts';
import type { Entry } from '../snapshot/recent-rows.ts';
import type { Question } from '../tables/ask.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { PartialRows } from '../tables/partial-rows.ts';
import type { Target } from './finder.ts';

export function requireWhole({ byRows, name }: CachedTable, call: string): void {
  if (!byRows) return;
  const message = `${call} needs the whole table, and mode: 'rows' holds only the rows that were asked for. Use findMany(), findAll(key) or em.find().`;
  throw new FinderCacheError('UNSUPPORTED', message, { entity: name, value: call });
}

function questionFor({ spec }: Target, held: PartialRows, values: readonly unknown[]): Question {
  return { values, cast: castKey(held.index(spec).codecs, values) };
}

function rowsOf({ spec }: Target, held: PartialRows, key: unknown, entry: Entry): readonly object[] {
  const rows = held.rowsOf(entry);
  held.remember(spec, key, entry);
  return rows;
}

/** The rows for a key, if memory has them. */
export function heldRows(target: Target, held: PartialRows, key: unknown, values: readonly unknown[]) {
  const question = questionFor(target, held, values);
  const entry = question.cast === NEVER ? undefined : held.held(target.spec, question);
  return entry && rowsOf(target, held, key, entry);
}

export async function lookUpRows(
  target: Target,
  held: PartialRows,
  transaction: object | undefined,
  wanted: readonly { key: unknown; values: readonly unknown[] }[],
): Promise<(readonly object[])[]> {
  const { table, spec } = target;
  const misses: (Question & { at: number })[] = [];
  const results = wanted.map(({ key, values }, at) => {
    const rows = heldRows(target, held, key, values);
    const question = rows ? undefined : questionFor(target, held, values);
    if (question && question.cast !== NEVER) misses.push({ ...question, at });
    if (rows?.length) table.counters.hits++;
    else table.counters.misses++;
    return rows ?? [];
  });
  if (misses.length === 0) return results;
  const entries = await held.fetch(spec, misses, transaction);
  misses.forEach(({ at }, i) => {
    results[at] = rowsOf(target, held, wanted[at].key, entries[i]);
  });
  return results;
}
