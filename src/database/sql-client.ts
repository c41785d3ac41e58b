import type { RowData } from '../base/sql-types.ts';

/** The part of a `pg` client that this package uses. */
export interface PgClient {
  connect(): Promise<unknown>;
  query(sql: string, params?: unknown[]): Promise<unknown>;
  end(): Promise<void>;
  on(event: 'notification', listener: (message: { channel: string; payload?: string }) => void): unknown;
  on(event: 'error' | 'end', listener: (error?: Error) => void): unknown;
  readonly connection?: { readonly stream?: { destroy(): void } };
}

/** One of the pool's connections, while the cache holds it. */
export interface PinnedConnection {
  /** The query builder's connection object, by which the cache tracks the connection's state. */
  readonly connection: object;
  /** Passed to MikroORM in place of a transaction, this sends a statement on this connection. */
  readonly context: object;
  /** Runs `read` in a transaction. With `isolate`, the transaction is read-only and at repeatable read. */
  transaction<T>(options: { isolate: boolean }, read: (context: object) => Promise<T>): Promise<T>;
  /** Tells a pool that would not notice by itself that the connection has been closed. */
  discarded?(): void;
}

/** What the cache needs from MikroORM's driver and from the query builder below it, Kysely or knex. */
export interface SqlClient {
  /**
   * The name under which stores keep this database's versions. It changes if the ORM reconnects to another database.
   */
  databaseName(): string;
  /** Runs one statement on the primary database. */
  query(sql: string, params?: readonly unknown[], transaction?: object): Promise<RowData[]>;
  /** Takes a connection from the pool for as long as `work` runs. */
  pin<T>(work: (pinned: PinnedConnection) => Promise<T>): Promise<T>;
  /** Names a hook that may set up a connection each time it leaves the pool, and so make connections differ. */
  reserveHook(): string | undefined;
  /** Whether some replica is configured in a way that can give its connections another role than the primary's. */
  replicaHasOwnLogin(): boolean;
  /** Called each time that the pool has been opened. `hidden` says that MikroORM did not expose the pool. */
  poolOpened?(pool: { hidden: boolean }): void;
  /** Makes an unconnected client outside the pool. Without `config`, it gets the pool's own configuration. */
  createPgClient(config: string | object | undefined): Promise<PgClient>;
}

/** The part of `SqlClient` that differs between Kysely and knex. */
export type QueryBuilderClient = Omit<SqlClient, 'databaseName' | 'query' | 'replicaHasOwnLogin'>;
