// Checks whether the snapshots and cached answers that memory used still agree with the database.
import { isDeepStrictEqual } from 'node:util';
import { Bypass, bypassOrRethrow } from '../../base/bypass.ts';
import { forEachInSlices } from '../../base/clock.ts';
import type { CodecLookup } from '../../base/column-types/key-field.ts';
import { runDetached } from '../../base/detached.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { fetchByKeys } from '../../tables/fetch-by-keys.ts';
import { readIndexedRows } from '../../tables/read-indexed-rows.ts';
import { RowFetcher } from '../../tables/row-fetcher.ts';
import type { IndexedRows } from '../../tables/snapshot/indexed-rows.ts';
import type { ComparableKey, IndexSpec } from '../../tables/snapshot/lookup-keys.ts';
import type { SnapshotEntry } from '../../tables/snapshot-loader.ts';
import { findDifference } from './answer-difference.ts';
import { answerFromSharedRow } from './comparable-answer.ts';
import type { AnswerPremise, AnswerSource } from './read-replay.ts';

const SLICE = 1000;

type StalenessCheck = (source: AnswerSource, transaction: object) => Promise<boolean>;

export async function allPremisesHold(premises: readonly AnswerPremise[], transaction: object): Promise<boolean> {
  for (const holds of premises) if (!(await holds(transaction))) return false;
  return true;
}

/**
 * Compares the rows themselves, not versions: a token misses outside writes, and a fingerprint misses a faulty load.
 */
async function hasSameRows({ table, entry }: AnswerSource, held: IndexedRows, transaction: object): Promise<boolean> {
  const { selection } = entry.loader;
  const fetcher = RowFetcher.forSelection(table, selection, transaction);
  const columns = table.lastDescription(selection.schema) ?? (await table.describe(fetcher.query, selection.schema));
  const options = { scoped: selection.scoped, limit: table.settings.maxRows };
  const now = await readIndexedRows(table, fetcher, columns, options).catch(bypassOrRethrow);
  if (now instanceof Bypass || now.size !== held.size) return false;

  const carriesOthers = selection.scoped && table.loadSpec.sources.length > 1;
  let same = table.keys.specs.every(({ subset = '' }) => isDeepStrictEqual(held.subset(subset), now.subset(subset)));
  await forEachInSlices(now.size, SLICE, (i) => {
    same &&= isDeepStrictEqual(held.data[i], now.data[i]);
    same &&=
      !carriesOthers || !findDifference(answerFromSharedRow(held.sharedRow(i)), answerFromSharedRow(now.sharedRow(i)));
  });
  return same;
}

/** The rows that a snapshot in rows mode has given for some keys. */
export interface RowsModeLookup {
  readonly table: CachedTable;
  readonly entry: SnapshotEntry;
  readonly spec: IndexSpec;
  readonly codecs: CodecLookup;
  readonly wanted: readonly ComparableKey[];
  readonly found: MaybeAsync<RowData[][]>;
}

/** Checks that the database still gives the same rows for those keys. */
export const rowsModePremise =
  ({ table, entry, spec, codecs, wanted, found }: RowsModeLookup): AnswerPremise =>
  async (transaction) => {
    const fetcher = RowFetcher.forSelection(table, entry.loader.selection, transaction);
    const now = await fetchByKeys(fetcher, table.keys.specs[spec.id], codecs, wanted);
    const rows = now.map((some) => some.map(({ data }) => data));
    return isDeepStrictEqual(await found, rows);
  };

/** Whether a reload in this transaction would give the rows that a whole snapshot holds, in the same order. */
export const hasCurrentRows: StalenessCheck = async (source, transaction) =>
  !source.snapshot.whole || hasSameRows(source, source.snapshot.whole, transaction);

export const hasCurrentAnswers: StalenessCheck = ({ cachedAnswers }, transaction) =>
  allPremisesHold(cachedAnswers, transaction);

/**
 * The sources that fail `test`. Like a load, the test runs outside the request, which hooks and custom types can read.
 */
export async function sourcesFailing(
  sources: readonly AnswerSource[],
  test: StalenessCheck,
  transaction: object,
): Promise<AnswerSource[]> {
  const failed = [];
  for (const source of sources) if (!(await runDetached(() => test(source, transaction)))) failed.push(source);
  return failed;
}
