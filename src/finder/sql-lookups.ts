// A finder's lookups when memory may not answer. They run in the caller's own context, and no row is cached.

import { castKey } from '../base/column-types/codec.ts';
import type { MaybeAsync } from '../base/maybe-async.ts';
import type { ColumnCodecs } from '../tables/column-codecs.ts';
import type { Caller } from '../tables/context/caller-gate.ts';
import type { DeclaredTable } from '../tables/declared-table.ts';
import { fetchByKeys } from '../tables/fetch-by-keys.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { readIndexedRows } from '../tables/read-indexed-rows.ts';
import { RowFetcher } from '../tables/row-fetcher.ts';
import type { IndexedRows, SharedRows } from '../tables/snapshot/indexed-rows.ts';
import { castForIndex } from '../tables/snapshot/indexed-rows.ts';
import type { GivenKey, LookupKey } from '../tables/snapshot/lookup-keys.ts';

export interface SqlCaller extends Caller {
  /** Read from a replica. The primary has failed, so it is not asked for the column types either. */
  readonly replica?: boolean;
}

function fetcherFor(table: DeclaredTable, caller: SqlCaller): RowFetcher {
  const fetcher = RowFetcher.forCaller(table, caller);
  if (caller.replica) fetcher.connectionType = 'read';
  return fetcher;
}

/** Returns the rows for each key, in the order of the keys. */
export async function findInSql(
  table: DeclaredTable,
  spec: KeySpec,
  caller: SqlCaller,
  givenKeys: readonly GivenKey[],
): Promise<SharedRows[]> {
  if (spec.compute) return findComputed(table, spec, await readAllInSql(table, caller), givenKeys);
  const fetcher = fetcherFor(table, caller);
  // Matching one statement's rows to several keys needs the column types that the database really has.
  const describes = givenKeys.length > 1 && !caller.replica;
  const columns = describes ? await columnsFor(table, fetcher) : table.recentDescription(fetcher.schema);
  const codecsOf = columns?.codecs() ?? table.declaredCodecs;
  const codecs = spec.fields.map(codecsOf);
  const lookupKeys = givenKeys.map(({ values }): LookupKey => ({ values, cast: castKey(codecs, values) }));
  const found = await fetchByKeys(fetcher, spec, codecsOf, lookupKeys);
  return found.map((rows) => rows.map((row) => row.build()));
}

export async function listInSql(table: DeclaredTable, spec: KeySpec, caller: SqlCaller): Promise<SharedRows> {
  const { data, build } = await fetcherFor(table, caller).rows({ where: spec.where });
  return Object.freeze(data.map((_, position) => build(position)));
}

export async function readAllInSql(table: DeclaredTable, caller: SqlCaller): Promise<IndexedRows> {
  const fetcher = fetcherFor(table, caller);
  return readIndexedRows(table, fetcher, await columnsFor(table, fetcher), { scoped: true });
}

/** SQL cannot evaluate a key that a JavaScript function computes, so the whole table is read and searched here. */
async function findComputed(
  { monitor }: DeclaredTable,
  spec: KeySpec,
  all: IndexedRows,
  givenKeys: readonly GivenKey[],
) {
  const index = await all.indexInTurns(spec);
  return givenKeys.map(({ values }) => {
    const rows = all.sharedRowsFor(index, castForIndex(spec, index, values));
    if (rows.length > 0) monitor.hit();
    else monitor.misses++;
    return rows;
  });
}

function columnsFor(table: DeclaredTable, { query, schema, connectionType }: RowFetcher): MaybeAsync<ColumnCodecs> {
  const known = connectionType === 'read' ? table.lastDescription(schema) : table.recentDescription(schema);
  return known ?? table.describe(query, schema);
}
