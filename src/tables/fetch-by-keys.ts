import { ASK_DATABASE, type CanonicalKey } from '../base/column-types/codec.ts';
import type { CodecLookup } from '../base/column-types/key-field.ts';
import { readKeyFields } from '../base/column-types/key-field.ts';
import type { KeySpec } from './key-spec.ts';
import type { RowFetcher } from './row-fetcher.ts';
import { KeyIndex } from './snapshot/key-index.ts';
import type { LookupKey } from './snapshot/lookup-keys.ts';
import type { FoundRow } from './snapshot/table-snapshot.ts';

/**
 * Reads the rows for each key from the database. Keys that memory can compare share a statement, since the rows can be
 * matched to them afterwards. Every other key gets a statement of its own.
 */
export async function fetchByKeys(
  fetcher: RowFetcher,
  spec: KeySpec,
  codecsOf: CodecLookup,
  keys: readonly LookupKey[],
): Promise<FoundRow[][]> {
  const codecs = spec.fields.map(codecsOf);
  const results: FoundRow[][] = keys.map(() => []);
  const select = async (batch: readonly number[]): Promise<FoundRow[]> => {
    const values = batch.map((i) => keys[i].values);
    const { data, build } = await fetcher.rows({ where: spec.where, keys: spec.conditionFor(values, codecs) });
    return data.map((row, position) => {
      let built: object | undefined;
      return { data: row, build: () => (built ??= build(position)) };
    });
  };
  const alone = async (i: number) => {
    try {
      results[i] = await select([i]);
    } catch (error) {
      if (keys[i].cast !== ASK_DATABASE || !fetcher.isOnlyBadValue(error)) throw error;
    }
  };
  const together = async (batch: readonly number[]) => {
    if (batch.length === 1) return alone(batch[0]);
    const rows = await select(batch);
    const index = new KeyIndex();
    for (const [position, { data }] of rows.entries())
      index.addValues(codecs, readKeyFields(spec.fields, data), position);
    const positionsOf = (i: number) => index.get(keys[i].cast as CanonicalKey);
    // If a row's key came back rounded, the index does not list it under the key that found it. So the keys that seem
    // absent are asked again, and if that finds a row, each key is asked alone.
    const mayBeRounded = index.exact && rows.length > 0 && codecs.some(({ roundable }) => roundable);
    const doubted = mayBeRounded ? batch.filter((i) => positionsOf(i).length === 0) : [];
    const exact = index.exact && (doubted.length === 0 || (await select(doubted)).length === 0);
    for (const i of batch) {
      if (exact) results[i] = positionsOf(i).map((position) => rows[position]);
      else await alone(i);
    }
  };

  const exact = [...keys.keys()].filter((i) => typeof keys[i].cast !== 'symbol');
  const size = spec.keysPerStatement;
  for (let from = 0; from < exact.length; from += size) await together(exact.slice(from, from + size));
  for (const [i, { cast }] of keys.entries()) if (cast === ASK_DATABASE) await alone(i);
  return results;
}
