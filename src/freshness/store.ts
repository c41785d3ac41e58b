import type { Query, TableName } from '../base/sql-types.ts';

/** What a cache gives to a store that it opens. */
export interface StoreHost {
  /** The name of the database. A store must keep the versions of different databases apart. */
  readonly database: string;
  /**
   * Expires these tables in this process, or every table if there is no argument. A store that pushes calls it for each
   * message, with the names that `bump` was given, and without names after any gap in which it may have missed one.
   *
   * @example
   * ```ts
   * import type { StoreHost } from 'mikro-orm-finder-cache';
   *
   * const onMessage = (host: StoreHost, message: string) => host.changed(JSON.parse(message));
   * const onReconnect = (host: StoreHost) => host.changed();
   * ```
   */
  changed(tables?: readonly string[]): void;
  /**
   * Reports a fault that no call to the session can reject with. The cache emits it as a `STORE_FAILED` error.
   *
   * @example
   * ```ts
   * import type { StoreHost } from 'mikro-orm-finder-cache';
   *
   * const onDisconnect = (host: StoreHost) => host.failed(new Error('the subscription was lost'));
   * ```
   */
  failed(error: unknown): void;
  /** @internal As `changed`, for tables that may not have changed, and so need only a check. */
  suspected?(tables: readonly string[]): void;
}

/** @internal Checks several tables in one statement, which waits for no lock. Only the PostgreSQL store has it. */
export interface BatchedChecks {
  /** The number of rows that a check of the table scans, if the table may share a statement; otherwise undefined. */
  rowsIfFew(table: TableName): number | undefined;
  /** Rejects if one of the tables is locked. */
  read(tables: readonly TableName[], query: Query): Promise<string[]>;
}

/**
 * One cache's connection to a store, which `VersionStore.open` returns. The cache calls these members; you implement
 * them.
 */
export interface StoreSession {
  /**
   * True if versions are computed from the rows. A load then reads the version in the same database snapshot as its
   * rows. Default: false.
   */
  readonly fingerprints?: boolean;
  /** The milliseconds after which `ready`, `read` and `bump` count as failed. Default: no deadline. */
  readonly timeout?: number;
  /** Settles once push has connected, or has failed to. The first load waits for it. */
  readonly ready?: Promise<void>;
  /**
   * Gives one version for each table, in order, all from one moment. Versions are compared only for equality, and a
   * token that was lost must come back as a new one. `query` runs SQL on the primary database.
   *
   * @example
   * ```ts
   * import { randomUUID } from 'node:crypto';
   * import type { StoreSession } from 'mikro-orm-finder-cache';
   *
   * const tokens = new Map<string, string>();
   * const read: StoreSession['read'] = async (tables) =>
   *   tables.map(({ name }) => {
   *     const key = name.toLowerCase();
   *     if (!tokens.has(key)) tokens.set(key, randomUUID());
   *     return tokens.get(key) as string;
   *   });
   * ```
   */
  read(tables: readonly TableName[], query: Query): Promise<string[]>;
  /**
   * Changes the versions of these tables, in every schema. The cache calls it after a commit, with lower-case names,
   * and again later if it rejects.
   *
   * @example
   * ```ts
   * import { randomUUID } from 'node:crypto';
   * import type { StoreSession } from 'mikro-orm-finder-cache';
   *
   * const tokens = new Map<string, string>();
   * const bump: StoreSession['bump'] = async (tables) => {
   *   for (const name of tables) tokens.set(name, randomUUID());
   * };
   * ```
   */
  bump(tables: readonly string[]): Promise<void>;
  /** @internal As `bump`, for tables that may not have changed. */
  suspect?(tables: readonly string[]): Promise<void>;
  /** @internal Set if the store can make batched checks. */
  readonly joint?: BatchedChecks;
  /**
   * Releases everything of the session that keeps the process alive, such as connections and timers.
   *
   * @example
   * ```ts
   * import type { StoreSession } from 'mikro-orm-finder-cache';
   *
   * const heartbeat = setInterval(() => {}, 15_000);
   * const close: StoreSession['close'] = async () => clearInterval(heartbeat);
   * ```
   */
  close(): Promise<void>;
}

/**
 * Tells each process whether its copy of a table is still current. A store holds one version for each table, never
 * rows. Implement it to use a backend of your own, and test it with `storeConformance` from
 * `mikro-orm-finder-cache/conformance`.
 */
export interface VersionStore {
  /** Names the store in errors and in `cache.health()`. */
  readonly name: string;
  /**
   * Starts a session for one cache, when that first needs the store. It must not throw.
   *
   * @example
   * ```ts
   * import { randomUUID } from 'node:crypto';
   * import type { VersionStore } from 'mikro-orm-finder-cache';
   *
   * const tokens = new Map<string, string>();
   * const store: VersionStore = {
   *   name: 'example',
   *   open({ database }) {
   *     const keyOf = (table: string) => JSON.stringify([database, table.toLowerCase()]);
   *     const renew = (table: string) => tokens.set(keyOf(table), randomUUID()).get(keyOf(table)) as string;
   *     return {
   *       read: async (tables) => tables.map(({ name }) => tokens.get(keyOf(name)) ?? renew(name)),
   *       bump: async (tables) => tables.forEach(renew),
   *       close: async () => {},
   *     };
   *   },
   * };
   * ```
   */
  open(host: StoreHost): StoreSession;
}
