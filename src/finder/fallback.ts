import { isDeepStrictEqual } from 'node:util';
import { Bypass } from '../base/bypass.ts';
import { orInstead } from '../base/patience.ts';
import { ASK, castKey } from '../keys/codec.ts';
import { valuesOf } from '../keys/field.ts';
import type { IndexedRows } from '../snapshot/indexed-rows.ts';
import { answerId, ask, type Found, type Question } from '../tables/ask.ts';
import type { Route } from '../tables/cached-table.ts';
import { Fetcher } from '../tables/fetcher.ts';
import { describe } from '../tables/load.ts';
import type { View } from '../tables/snapshot-loader.ts';
import type { Target } from './finder.ts';

/** The rows for each key, read in the caller's own context. */
export async function fromSql(
  target: Target,
  { em, transaction }: Route,
  keys: readonly (readonly unknown[])[],
): Promise<(readonly object[])[]> {
  const { table, spec } = target;
  const fetcher = Fetcher.for(table, em, transaction);
  // Sharing out one statement's rows among several keys takes the columns' true types.
  const columns = table.learned(em.schema) ?? (keys.length > 1 ? await describe(table, fetcher) : undefined);
  const codecs = spec.fields.map(columns?.codecs() ?? table.declaredCodecs);
  const questions = keys.map((values): Question => ({ values, cast: castKey(codecs, values) }));
  const found = await ask(table, spec, fetcher, codecs, questions, transaction !== undefined);
  return found.map((rows) => rows.map((row) => row.build()));
}

/** The snapshot's own shared row for one that a query found, if it holds the same values. */
function twinIn(contents: IndexedRows, { table }: Target, { data }: Found): object | undefined {
  const primary = table.keys.forFinder(undefined);
  const { keys, codecs } = contents.index(primary);
  const cast = castKey(codecs, valuesOf(primary.fields, data));
  const same = (position: number) => isDeepStrictEqual(contents.data[position], data);
  const id = table.identify(data);
  const position =
    typeof cast === 'symbol' || !keys.exact
      ? contents.data.findIndex((row) => table.identify(row) === id)
      : (keys.get(cast).find(same) ?? -1);
  return position !== -1 && same(position) ? contents.row(position) : undefined;
}

async function settle(
  target: Target,
  view: View,
  transaction: object | undefined,
  contents: IndexedRows,
  questions: readonly Question[],
): Promise<(readonly object[])[]> {
  const { table, spec } = target;
  const fetcher = Fetcher.of(table, view.selection, transaction);
  const run = () => ask(table, spec, fetcher, contents.index(spec).codecs, questions, transaction !== undefined);
  const found = await (transaction ? run() : table.binding.database.shared(run));
  table.fellBack(questions.length, found.flat().length);

  // A row that the snapshot lacks, or that an exact index did not list, means that the table has changed.
  const changed = found.some((some, i) =>
    some.some((row) => questions[i].cast !== ASK || !twinIn(contents, target, row)),
  );
  let current: IndexedRows | Bypass = contents;
  if (changed) {
    if (view.slot.value === contents) view.slot.expire();
    current = (await view.contents(transaction).catch(() => contents)) as IndexedRows | Bypass;
  }
  const own = (row: Found) => (current instanceof Bypass ? undefined : twinIn(current, target, row)) ?? row.build();
  return found.map((some) => some.map(own));
}

type Rows = readonly object[];

/** Asks the database about keys that a snapshot lacks, once per key and `ttl`. */
export async function fallBack(
  target: Target,
  view: View,
  transaction: object | undefined,
  contents: IndexedRows,
  questions: readonly Question[],
): Promise<Rows[]> {
  const { table, spec } = target;
  const { clock } = table.binding;
  const { known, pending } = contents.answers;
  const ids = questions.map((question) => answerId(spec, question));
  const answers = new Map(ids.map((id) => [id, known.get(id)]));
  const open = new Map(ids.flatMap((id, i) => (answers.get(id) ? [] : [[id, questions[i]]])));

  const send = (some: readonly string[]): Promise<Rows[]> => {
    const asked = some.map((id) => open.get(id) as Question);
    const settled = settle(target, view, transaction, contents, asked);
    // What a transaction finds may be its own, written in a way that could not be seen.
    if (transaction) return settled;
    const shared = some.map((id, i) => {
      const answer: Promise<Rows> = settled
        .then((found) => known.set(id, found[i]) && found[i])
        .finally(() => pending.get(id) === answer && pending.delete(id));
      pending.set(id, answer);
      return answer;
    });
    return Promise.all(shared);
  };
  const join = (some: readonly string[]) =>
    orInstead(clock, Promise.all(some.map((id) => pending.get(id) as Promise<Rows>)), () => send(some));
  const fill = async (some: readonly string[], how: typeof send) => {
    const found = some.length > 0 ? await how(some) : [];
    for (const [i, id] of some.entries()) answers.set(id, found[i]);
  };
  const ask = async () => {
    // A query under way may be waiting for the connection that this transaction holds.
    const isPending = (id: string) => !transaction && pending.has(id);
    const [joined, own] = [[...open.keys()].filter(isPending), [...open.keys()].filter((id) => !isPending(id))];
    await Promise.all([fill(joined, join), fill(own, send)]);
  };

  const tolerant =
    !transaction && table.settings.staleIfError > 0 && ![...open.values()].some(({ cast }) => cast === ASK);
  if (open.size > 0) await (tolerant ? view.unlessDown(ask) : ask());
  return ids.map((id) => answers.get(id) ?? []);
}
