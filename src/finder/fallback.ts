import { isDeepStrictEqual } from 'node:util';
import { ASK } from '../keys/codec.ts';
import { answerId, ask, type Found, type Question } from '../orm/ask.ts';
import type { Route } from '../orm/cached-table.ts';
import { Fetcher } from '../orm/fetcher.ts';
import { Bypass, describe } from '../orm/load.ts';
import type { View } from '../orm/view.ts';
import type { Contents } from '../table/contents.ts';
import { castKey } from '../table/key-index.ts';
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
function twinIn(contents: Contents, { table }: Target, { data }: Found): object | undefined {
  const primary = table.keys.forFinder(undefined);
  const { keys, codecs } = contents.index(primary);
  const cast = castKey(
    codecs,
    primary.fields.map((field) => field.read(data)),
  );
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
  contents: Contents,
  questions: readonly Question[],
): Promise<(readonly object[])[]> {
  const { table, spec } = target;
  const fetcher = Fetcher.of(table, view.selection, transaction);
  const run = () => ask(table, spec, fetcher, contents.index(spec).codecs, questions, transaction !== undefined);
  const found = await (transaction ? run() : table.binding.shared(run));
  table.fellBack(questions.length, found.flat().length);

  // A row that the snapshot lacks, or that an exact index did not list, means that the table has changed.
  const changed = found.some((some, i) =>
    some.some((row) => questions[i].cast !== ASK || !twinIn(contents, target, row)),
  );
  let current: Contents | Bypass = contents;
  if (changed) {
    if (view.slot.value === contents) view.slot.expire();
    current = (await view.contents(transaction).catch(() => contents)) as Contents | Bypass;
  }
  const own = (row: Found) => (current instanceof Bypass ? undefined : twinIn(current, target, row)) ?? row.build();
  return found.map((some) => some.map(own));
}

/** Asks the database about keys that a snapshot lacks, once per key and `ttl`. */
export async function fallBack(
  target: Target,
  view: View,
  transaction: object | undefined,
  contents: Contents,
  questions: readonly Question[],
): Promise<(readonly object[])[]> {
  const { table, spec } = target;
  const { known, pending } = contents.answers;
  const ids = questions.map((question) => answerId(spec, question));
  const answers = new Map<string, readonly object[] | Promise<readonly object[]>>();
  const open = new Map<string, Question>();
  ids.forEach((id, i) => {
    // A query under way may be waiting for the connection that this transaction holds.
    const answer = known.get(id) ?? (transaction ? undefined : pending.get(id));
    if (answer) answers.set(id, answer);
    else open.set(id, questions[i]);
  });

  if (open.size > 0) {
    const asked = [...open.values()];
    const settled = settle(target, view, transaction, contents, asked);
    [...open.keys()].forEach((id, i) => {
      const answer = settled
        .then(
          (found) => {
            // What a transaction finds may be its own, written in a way that could not be seen.
            if (!transaction) known.set(id, found[i]);
            return found[i];
          },
          (error) => {
            if (transaction || asked[i].cast === ASK || table.settings.staleIfError === 0) throw error;
            if (i === 0) view.report(error, 'a miss is answered from memory');
            return [];
          },
        )
        .finally(() => transaction || pending.delete(id));
      answers.set(id, answer);
      if (!transaction) pending.set(id, answer);
    });
  }
  return Promise.all(ids.map((id) => answers.get(id) as readonly object[]));
}
