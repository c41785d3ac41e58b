import type { BuilderClient } from '../database/sql-client.ts';
import { hookOf, type Pooled, sparePool } from './kysely-pool.ts';

export interface Executor {
  provideConnection<T>(use: (connection: object) => Promise<T>): Promise<T>;
}

interface TransactionBuilder {
  setIsolationLevel(level: string): TransactionBuilder;
  setAccessMode(mode: string): TransactionBuilder;
  execute<T>(work: (transaction: object) => Promise<T>): Promise<T>;
}

export interface Kysely {
  getExecutor(): Executor;
  transaction(): TransactionBuilder;
  connection(): { execute<T>(work: (pinned: Kysely) => Promise<T>): Promise<T> };
}

export interface KyselyConnection extends Pooled {
  readonly connected: boolean;
  ensureConnection(): Promise<void>;
  getClient(): Kysely;
}

export const connectionOf = (db: Kysely) => db.getExecutor().provideConnection(async (connection) => connection);
export function kysely(primary: KyselyConnection): BuilderClient {
  let hook = hookOf(primary, { hidden: primary.connected });
  return {
    async pin(work) {
      await primary.ensureConnection();
      return primary
        .getClient()
        .connection()
        .execute(async (db) =>
          work({
            connection: await connectionOf(db),
            context: db,
            transaction({ isolate }, read) {
              const builder = db.transaction();
              if (!isolate) return builder.execute(read);
              return builder.setIsolationLevel('repeatable read').setAccessMode('read only').execute(read);
            },
          }),
        );
    },

    reserveHook: () => hook,

    poolOpened(pool) {
      hook = hookOf(primary, pool);
    },

    async createPgClient(config) {
      const pool = await (primary.getNativeClient?.() ?? sparePool(primary));
      // Not spread: the password is not enumerable.
      return new pool.Client(config ?? pool.options);
    },
  };
}
