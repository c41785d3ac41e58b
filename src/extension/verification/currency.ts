import { isDeepStrictEqual } from 'node:util';
import { asBypass, Bypass } from '../../base/bypass.ts';
import { inSlices } from '../../base/clock.ts';
import type { Codecs } from '../../base/column-types/field.ts';
import { detached } from '../../base/detached.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { Data } from '../../base/sql.ts';
import { fetchByKeys } from '../../tables/by-keys.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { Fetcher } from '../../tables/fetcher.ts';
import { readRows } from '../../tables/read-rows.ts';
import type { IndexedRows } from '../../tables/snapshot/indexed-rows.ts';
import type { IndexSpec, Wanted } from '../../tables/snapshot/key.ts';
import type { SnapshotKeeper } from '../../tables/snapshot-loader.ts';
import { fromShared } from './answer.ts';
import { differenceOf } from './difference.ts';
import type { Premise, Source } from './trial.ts';

const SLICE = 1000;

type Test = (source: Source, transaction: object) => Promise<boolean>;

export async function allHold(premises: readonly Premise[], transaction: object): Promise<boolean> {
  for (const holds of premises) if (!(await holds(transaction))) return false;
  return true;
}

/** Rows are compared, and not versions: a token misses writes from outside, and a fingerprint those of a bad load. */
async function hasSameRows({ table, keeper }: Source, held: IndexedRows, transaction: object): Promise<boolean> {
  const { selection } = keeper.loader;
  const fetcher = Fetcher.of(table, selection, transaction);
  const columns = table.described(selection.schema) ?? (await table.describe(fetcher.query, selection.schema));
  const reading = { scoped: selection.scoped, limit: table.settings.maxRows };
  const now = await readRows(table, fetcher, columns, reading).catch(asBypass);
  if (now instanceof Bypass || now.size !== held.size) return false;

  const carriesOthers = selection.scoped && table.plan.sources.length > 1;
  let same = table.keys.specs.every(({ subset = '' }) => isDeepStrictEqual(held.subset(subset), now.subset(subset)));
  await inSlices(now.size, SLICE, (i) => {
    same &&= isDeepStrictEqual(held.data[i], now.data[i]);
    same &&= !carriesOthers || !differenceOf(fromShared(held.row(i)), fromShared(now.row(i)));
  });
  return same;
}

/** What a snapshot in rows mode has given for some keys. */
export interface Fetched {
  readonly table: CachedTable;
  readonly keeper: SnapshotKeeper;
  readonly spec: IndexSpec;
  readonly codecs: Codecs;
  readonly wanted: readonly Wanted[];
  readonly found: MaybeAsync<Data[][]>;
}

export const stillFound =
  ({ table, keeper, spec, codecs, wanted, found }: Fetched): Premise =>
  async (transaction) => {
    const fetcher = Fetcher.of(table, keeper.loader.selection, transaction);
    const now = await fetchByKeys(fetcher, table.keys.specs[spec.id], codecs, wanted);
    const rows = now.map((some) => some.map(({ data }) => data));
    return isDeepStrictEqual(await found, rows);
  };

/** Whether a reload in this transaction would give the rows that a whole snapshot holds, in the same order. */
export const hasCurrentRows: Test = async (source, transaction) =>
  !source.snapshot.whole || hasSameRows(source, source.snapshot.whole, transaction);

export const hasCurrentQuotes: Test = ({ quotes }, transaction) => allHold(quotes, transaction);

/** Those that fail `test`. It runs outside the request, as a load does, since hooks and custom types can read that. */
export async function failing(sources: readonly Source[], test: Test, transaction: object): Promise<Source[]> {
  const failed = [];
  for (const source of sources) if (!(await detached(() => test(source, transaction)))) failed.push(source);
  return failed;
}
