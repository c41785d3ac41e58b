import type { Bypass } from '../../base/bypass.ts';
import type { Clock } from '../../base/clock.ts';
import type { CodecLookup, KeyField } from '../../base/column-types/key-field.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { CacheEntry } from '../../freshness/cache-entry.ts';
import type { StatementCache } from './answer-caches.ts';
import type { HitMemos } from './hit-memo.ts';
import type { IndexedRows, SharedRows } from './indexed-rows.ts';
import type { ComparableKey, GivenKey, IndexSpec, LookupKey } from './lookup-keys.ts';
import type { TenantViews } from './tenant-views.ts';

/** How often the database is asked about a key that memory lacks: never, once per `ttl`, or each time. */
export type MissPolicy = 'never' | 'once' | 'always';

/** The place of each of a column's values in the database's order. Values that it holds equal share one. */
export type CollationRanks = ReadonlyMap<string, number>;

/** A condition on a table's own columns, as the database can be asked about it. */
export interface DatabasePredicate {
  /** Equal only for equal conditions. Throws a `Bypass` if the answer must not be kept. */
  key(): string;
  /** For the ORM's driver. */
  where(): object;
  /** Why it must be asked. */
  refusal(): Bypass;
}

/**
 * A table's rows at one version: all of them, or in `mode: 'rows'` those that were asked for last.
 * Finders take shared rows from it, and EntityManager reads bare ones. `transaction` is the caller's.
 */
export interface TableSnapshot {
  readonly size: number;
  readonly codecs: CodecLookup;
  /** Every row, unless it holds only some. */
  readonly whole: IndexedRows | undefined;
  /** By the id of the key, once that has been used. */
  readonly hitMemos: readonly (HitMemos | undefined)[];
  /** A miss has found a row that it lacks. */
  overtaken?: boolean;
  /** Absent until a tenant has taken its rows from this one. */
  readonly tenantViews?: TenantViews<TableSnapshot> | undefined;

  /** The shared rows for a key, as far as memory has them now. */
  peek(spec: IndexSpec, sought: GivenKey): SharedRows | undefined;
  /** The shared rows for each key. The database is asked about those that memory lacks. */
  find(spec: IndexSpec, sought: readonly GivenKey[], transaction: object | undefined): Promise<SharedRows[]>;

  /** Whether every row's key can be compared here. */
  canIndex(spec: IndexSpec): boolean;
  /** The one bare row whose column equals `value` as an SQL literal, if memory can be sure of that. */
  singleBareRow(spec: IndexSpec, value: unknown): RowData | undefined;
  /** The bare rows for each key. A promise only if the database is asked. */
  byKeys(
    spec: IndexSpec,
    wanted: readonly ComparableKey[],
    onMiss: MissPolicy,
    transaction: object | undefined,
  ): MaybeAsync<RowData[][]>;
  /** What `byKeys` gave, as one list in the order in which a scan would return it. */
  merge(spec: IndexSpec, wanted: readonly ComparableKey[], found: readonly RowData[][]): RowData[];
  /** The order of a text column. Throws a `Bypass` if it cannot be had. */
  collationRanks(field: KeyField, transaction: object | undefined): MaybeAsync<CollationRanks>;
  /** The bare rows that meet a condition, by the database's word. Throws a `Bypass` if that cannot be had. */
  matchInDatabase(inquiry: DatabasePredicate, transaction: object | undefined): MaybeAsync<ReadonlySet<RowData>>;
  /** What whole statements have given since the last check. Absent if it holds only some rows. */
  statementCache(): StatementCache | undefined;

  /** Called at each check: what the database has said of absent keys holds for one `ttl`. */
  forgetAnswers(): void;
}

/** A row that a query found. */
export interface FoundRow {
  readonly data: RowData;
  build(): object;
}

export interface HitCounts {
  hits: number;
  misses: number;
}

/** Where a snapshot came from, and what it may ask there. */
export interface RowSource {
  readonly clock: Clock;
  readonly entry: Pick<CacheEntry<TableSnapshot>, 'fresh' | 'read' | 'outdated'>;
  readonly counts: HitCounts;
  readonly settings: { readonly fallback: boolean; readonly staleIfError: number; readonly maxRows: number };
  /** As finders compare it. */
  readonly primaryKey: IndexSpec;
  /** A row's primary key as text. */
  identify(data: RowData): string;
  /** The rows for each question, read for one caller. */
  fetch(
    spec: IndexSpec,
    codecs: CodecLookup,
    questions: readonly LookupKey[],
    transaction: object | undefined,
  ): Promise<FoundRow[][]>;
  /** The same, read outside any request, for everyone. */
  fetchShared(spec: IndexSpec, codecs: CodecLookup, questions: readonly LookupKey[]): Promise<FoundRow[][]>;
  /** The first `limit` bare rows that meet a condition, read outside any request, and the version that they are of. */
  fetchMatching(
    inquiry: DatabasePredicate,
    limit: number,
  ): Promise<{ data: readonly RowData[]; version: string | undefined }>;
  /** Throws a `Bypass` at once if the database is not to be asked. */
  fetchRanks(field: KeyField, rows: IndexedRows): Promise<CollationRanks>;
  /** Runs a query for keys that memory lacks. If it fails or hangs they are taken for absent, as are the next ones. */
  tolerateOutage(ask: () => Promise<void>): Promise<void>;
  /** Reports a failure that no caller sees. `outcome` says what happens instead. */
  failed(error: unknown, outcome: string): void;
}
