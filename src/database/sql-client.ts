import type { RowData } from '../base/sql-types.ts';

/** The part of a `pg` client that is used. */
export interface PgClient {
  connect(): Promise<unknown>;
  query(sql: string, params?: unknown[]): Promise<unknown>;
  end(): Promise<void>;
  on(event: 'notification', listener: (message: { channel: string; payload?: string }) => void): unknown;
  on(event: 'error' | 'end', listener: (error?: Error) => void): unknown;
  readonly connection?: { readonly stream?: { destroy(): void } };
}

/** One of the pool's connections, for as long as the cache holds it. */
export interface PinnedConnection {
  /** What `Transactions` knows it by. */
  readonly connection: object;
  /** Stands where MikroORM takes a transaction, and sends the statement on this connection. */
  readonly context: object;
  /** Runs `read` in a transaction; with `isolate`, a read-only one at repeatable read. */
  transaction<T>(options: { isolate: boolean }, read: (context: object) => Promise<T>): Promise<T>;
  /** Called when the connection has been closed, for a pool that would not notice. */
  discarded?(): void;
}

/** What the cache needs of the driver and the query builder below MikroORM. */
export interface SqlClient {
  /** The name that stores keep the database's versions under. It changes if the ORM reconnects to another. */
  databaseName(): string;
  /** Runs one statement on the primary. */
  query(sql: string, params?: readonly unknown[], transaction?: object): Promise<RowData[]>;
  pin<T>(work: (pinned: PinnedConnection) => Promise<T>): Promise<T>;
  /** What may prepare a connection each time it leaves the pool, if anything. */
  reserveHook(): string | undefined;
  /** Whether some replica's connections are opened in a way that can give them another role than the primary's. */
  replicaHasOwnLogin(): boolean;
  /** Called each time that the pool has been opened. `hidden` says that MikroORM did not show it. */
  poolOpened?(pool: { hidden: boolean }): void;
  /** A client outside the pool, not yet connected. Without `config`, it is set up as the pool's are. */
  createPgClient(config: string | object | undefined): Promise<PgClient>;
}

/** The part that depends on the query builder. */
export type QueryBuilderClient = Omit<SqlClient, 'databaseName' | 'query' | 'replicaHasOwnLogin'>;
