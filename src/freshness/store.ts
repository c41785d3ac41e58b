import type { Query, TableName } from '../base/sql-types.ts';

/** What a store may use of the cache that opened it. */
export interface StoreHost {
  /** The name of the database. Versions of different databases must be kept apart. */
  readonly database: string;
  /** Expires these tables in this process, as `bump` names them; with no argument, every table. */
  changed(tables?: readonly string[]): void;
  /** Reports a fault that no call returns, such as a lost subscription. */
  failed(error: unknown): void;
  /** @internal As `changed`, for tables that need only a check. */
  suspected?(tables: readonly string[]): void;
}

/** @internal A store's way to check several tables in one statement, which waits for no lock. */
export interface BatchedChecks {
  /** The rows that a check of the table scans; undefined unless they are so few that others may wait for it. */
  rowsIfFew(table: TableName): number | undefined;
  /** Rejects if one of the tables is locked. */
  read(tables: readonly TableName[], query: Query): Promise<string[]>;
}

/** One cache's use of a store. */
export interface StoreSession {
  /** True if versions are computed from the rows. A load then reads them in the database snapshot of its rows. */
  readonly fingerprints?: boolean;
  /** Milliseconds after which `ready`, `read` and `bump` count as failed. Absent: no deadline. */
  readonly timeout?: number;
  /** Settles once push is connected or has failed to. The first load waits for it. */
  readonly ready?: Promise<void>;
  /** One opaque version per table, in order. A version that was lost must come back as a new one. */
  read(tables: readonly TableName[], query: Query): Promise<string[]>;
  /** Called after a commit with lower-case table names, which stand for that table in every schema. */
  bump(tables: readonly string[]): Promise<void>;
  /** @internal As `bump`, for tables that may not have changed. */
  suspect?(tables: readonly string[]): Promise<void>;
  /** @internal */
  readonly joint?: BatchedChecks;
  /** Releases all that keeps the process alive. */
  close(): Promise<void>;
}

/** Where versions live. A store holds versions, never rows. */
export interface VersionStore {
  readonly name: string;
  /** Called at most once per cache, when it first needs the store. Must not throw. */
  open(host: StoreHost): StoreSession;
}
