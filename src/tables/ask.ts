import type { Data } from '../base/sql.ts';
import { structuralKey } from '../base/structural.ts';
import { ASK, type Cast, type Codec, type Key } from '../keys/codec.ts';
import { valuesOf } from '../keys/field.ts';
import { KeyIndex } from '../snapshot/key-index.ts';
import type { CachedTable } from './cached-table.ts';
import type { Fetcher } from './fetcher.ts';
import type { KeySpec } from './key-spec.ts';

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
  table: CachedTable,
  spec: KeySpec,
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
      if (inTransaction || questions[i].cast !== ASK || !table.binding.database.dialect.isBadValue(error)) throw error;
    }
  };
  const together = async (batch: readonly number[]) => {
    if (batch.length === 1) return alone(batch[0]);
    const rows = await select(batch);
    const index = new KeyIndex();
    rows.forEach(({ data }, position) => {
      index.addValues(codecs, valuesOf(spec.fields, data), position);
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
