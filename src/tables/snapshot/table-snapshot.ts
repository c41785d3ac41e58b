import type { Bypass } from '../../base/bypass.ts';
import type { Clock } from '../../base/clock.ts';
import type { CodecLookup, KeyField } from '../../base/column-types/key-field.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { RowWrite } from '../../base/row-write.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { CacheEntry } from '../../freshness/cache-entry.ts';
import type { StatementCache } from './answer-caches.ts';
import type { HitMemos } from './hit-memo.ts';
import type { IndexedRows, SharedRows } from './indexed-rows.ts';
import type { ComparableKey, GivenKey, IndexSpec, LookupKey } from './lookup-keys.ts';
import type { TenantViews } from './tenant-views.ts';

/** How often the database is asked about a key that memory lacks: never, once per `ttl`, or each time. */
export type MissPolicy = 'never' | 'once' | 'always';

/** The rank of each of a column's values in the database's order. Values that the database finds equal share a rank. */
export type CollationRanks = ReadonlyMap<string, number>;

/** A predicate on a table's own columns, in a form that the database can be asked about. */
export interface DatabasePredicate {
  /** A cache key, equal only for equal predicates. Throws a `Bypass` if the answer must not be cached. */
  key(): string;
  /** The predicate as a condition for MikroORM's driver. */
  where(): object;
  /** The `Bypass` to throw if the database cannot be asked about the predicate on its own. */
  refusal(): Bypass;
}

/**
 * A table's rows at one version: all of them, or in `mode: 'rows'` those that were used last. Finders take shared rows
 * from a snapshot, and EntityManager reads take bare rows, as the driver gives them. A `transaction` parameter is the
 * caller's open transaction.
 */
export interface TableSnapshot {
  readonly size: number;
  readonly codecs: CodecLookup;
  /** All the rows. Undefined in `mode: 'rows'`. */
  readonly whole: IndexedRows | undefined;
  /** The memos of each key that has been used, by the key's `id`. */
  readonly hitMemos: readonly (HitMemos | undefined)[];
  /** Set once a miss has found a row that this snapshot lacks. */
  overtaken?: boolean;
  /** The `performance.now()` of the last call of `narrow`. */
  readonly narrowedAt?: number;
  /** Undefined until a tenant takes its rows from this snapshot. */
  readonly tenantViews?: TenantViews<TableSnapshot> | undefined;

  /** The shared rows for a key, as far as memory has them. It never asks the database. */
  peek(spec: IndexSpec, given: GivenKey): SharedRows | undefined;
  /** The shared rows for each key. The database is asked about the keys that memory lacks. */
  find(spec: IndexSpec, given: readonly GivenKey[], transaction: object | undefined): Promise<SharedRows[]>;

  /** Whether memory can compare this key in every row. */
  canIndex(spec: IndexSpec): boolean;
  /** The single bare row whose column equals `value` as an SQL literal. Undefined unless memory is sure of that. */
  singleBareRow(spec: IndexSpec, value: unknown): RowData | undefined;
  /** The bare rows for each key. Returns a promise only if the database is asked. */
  byKeys(
    spec: IndexSpec,
    wanted: readonly ComparableKey[],
    onMiss: MissPolicy,
    transaction: object | undefined,
  ): MaybeAsync<RowData[][]>;
  /** Merges the lists that `byKeys` gave into one, in the order in which a scan would return the rows. */
  merge(spec: IndexSpec, wanted: readonly ComparableKey[], found: readonly RowData[][]): RowData[];
  /** The database's order of a text column. Throws a `Bypass` if that is not available. */
  collationRanks(field: KeyField, transaction: object | undefined): MaybeAsync<CollationRanks>;
  /** The bare rows that the database says meet a predicate. Throws a `Bypass` if that is not available. */
  matchInDatabase(predicate: DatabasePredicate, transaction: object | undefined): MaybeAsync<ReadonlySet<RowData>>;
  /** The results of whole statements since the last check, or if `lasting` since the load. Undefined in rows mode. */
  statementCache(options?: { lasting: boolean }): StatementCache | undefined;

  /** Forgets absent keys and statement results. Each check calls it, as those answers hold for only one `ttl`. */
  forgetAnswers(): void;
  /** Drops what these writes can change. Returns false if that is not known. Only rows mode has it. */
  narrow?(writes: readonly RowWrite[]): boolean;
}

export type SnapshotWithAllRows = TableSnapshot & { readonly whole: IndexedRows };

/** A bare row that a query found. `build` makes its shared row. */
export interface FoundRow {
  readonly data: RowData;
  build(): object;
}

export interface HitCounts {
  hits: number;
  misses: number;
}

/** A snapshot's way back to the database, and to the cache entry that holds it. */
export interface RowSource {
  readonly clock: Clock;
  readonly entry: Pick<CacheEntry<TableSnapshot>, 'fresh' | 'read' | 'outdated'>;
  readonly counts: HitCounts;
  readonly settings: { readonly fallback: boolean; readonly staleIfError: number; readonly maxRows: number };
  /** The primary key, as finders compare it. */
  readonly primaryKey: IndexSpec;
  /** A row's primary key as text. */
  identify(data: RowData): string;
  /** Reads the rows for each key, on behalf of one caller. */
  fetch(
    spec: IndexSpec,
    codecs: CodecLookup,
    keys: readonly LookupKey[],
    transaction: object | undefined,
  ): Promise<FoundRow[][]>;
  /** Like `fetch`, but runs outside any request, so that all callers may share the result. */
  fetchShared(spec: IndexSpec, codecs: CodecLookup, keys: readonly LookupKey[]): Promise<FoundRow[][]>;
  /** Reads the first `limit` bare rows that meet a predicate, outside any request, with the table's version. */
  fetchMatching(
    predicate: DatabasePredicate,
    limit: number,
  ): Promise<{ data: readonly RowData[]; version: string | undefined }>;
  /** Reads a column's collation ranks. Throws a `Bypass` synchronously if the database should not be asked. */
  fetchRanks(field: KeyField, rows: IndexedRows): Promise<CollationRanks>;
  /**
   * Runs a query for missing keys, and resolves even if it fails or hangs, so that the keys count as absent. While one
   * query hangs, the next ones are skipped.
   */
  tolerateOutage(ask: () => Promise<void>): Promise<void>;
  /** Reports a failure that no caller sees. `outcome` says what happens instead. */
  failed(error: unknown, outcome: string): void;
}
