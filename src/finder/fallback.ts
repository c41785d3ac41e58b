import { isDeepStrictEqual } from 'node:util';
import { ASK, type Cast, type Codec, type Key } from '../keys/codec.ts';
import { structuralKey } from '../keys/structural.ts';
import type { Route } from '../orm/cached-table.ts';
import { Fetcher } from '../orm/fetcher.ts';
import type { KeySpec } from '../orm/key-spec.ts';
import { Bypass, describe } from '../orm/load.ts';
import type { View } from '../orm/view.ts';
import type { Contents, Data } from '../table/contents.ts';
import { castKey, KeyIndex } from '../table/key-index.ts';
import type { Target } from './finder.ts';

/** A key that the database is asked about. */
export interface Question {
  readonly values: readonly unknown[];
  readonly cast: Cast;
}

export interface Found {
  readonly data: Data;
  build(): object;
}

/** Keys per statement. A composite key is a chain of ORs, which SQLite nests no deeper than 1 000. */
const MAX_KEYS = 10_000;
const MAX_COMPOSITE_KEYS = 500;

export function answerId(spec: KeySpec, { values, cast }: Question): string {
  return cast === ASK ? `${spec.id}?${structuralKey(values)}` : `${spec.id}=${cast as Key}`;
}

/** The rows for each question. Keys that can be compared here share a statement; each of the others has its own. */
export async function ask(
  { table, spec }: Target,
  fetcher: Fetcher,
  codecs: readonly Codec[],
  questions: readonly Question[],
  inTransaction: boolean,
): Promise<Found[][]> {
  const results: Found[][] = questions.map(() => []);
  const select = async (batch: readonly number[]): Promise<Found[]> => {
    const keys = spec.condition(
      batch.map((i) => questions[i].values),
      codecs,
    );
    const { data, build } = await fetcher.rows({ where: spec.where, keys });
    return data.map((row, position) => {
      let built: object | undefined;
      return { data: row, build: () => (built ??= build(position)) };
    });
  };
  const alone = async (i: number) => {
    try {
      results[i] = await select([i]);
    } catch (error) {
      // In a transaction the error has aborted it, and the caller must know.
      if (inTransaction || questions[i].cast !== ASK || !table.binding.dialect.isBadValue(error)) throw error;
    }
  };
  const together = async (batch: readonly number[]) => {
    if (batch.length === 1) return alone(batch[0]);
    const rows = await select(batch);
    const index = new KeyIndex();
    rows.forEach(({ data }, position) => {
      index.addValues(
        codecs,
        spec.fields.map((field) => field.read(data)),
        position,
      );
    });
    for (const i of batch) {
      if (index.exact) results[i] = index.get(questions[i].cast as Key).map((position) => rows[position]);
      else await alone(i);
    }
  };

  const exact = questions.flatMap(({ cast }, i) => (typeof cast === 'symbol' ? [] : i));
  const size = spec.fields.length > 1 ? MAX_COMPOSITE_KEYS : MAX_KEYS;
  for (let from = 0; from < exact.length; from += size) await together(exact.slice(from, from + size));
  for (const [i, { cast }] of questions.entries()) if (cast === ASK) await alone(i);
  return results;
}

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
  const found = await ask(target, fetcher, codecs, questions, transaction !== undefined);
  return found.map((rows) => rows.map((row) => row.build()));
}

/** The snapshot's own shared row for one that a query found, if it holds the same values. */
function twinIn(contents: Contents, { table }: Target, { data }: Found): object | undefined {
  const primary = table.spec(undefined);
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
  table.counters.fallbacks++;
  const run = () => ask(target, fetcher, contents.index(spec).codecs, questions, transaction !== undefined);
  const found = await (transaction ? run() : table.binding.shared(run));
  const rows = found.flat();
  table.binding.telemetry.emit('fallback', { entity: table.name, keys: questions.length, found: rows.length });

  // A row that the snapshot lacks, or that an exact index did not list, means that the table has changed.
  const changed = found.some((some, i) =>
    some.some((row) => questions[i].cast !== ASK || !twinIn(contents, target, row)),
  );
  let current: Contents | Bypass = contents;
  if (changed) {
    if (view.slot.value === contents) view.slot.expire();
    current = await view.contents(transaction).catch(() => contents);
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
