// The `SqlClient` methods for MikroORM 7, which runs on Kysely. The interfaces mirror the parts of Kysely that are
// used.
import type { QueryBuilderClient } from '../database/sql-client.ts';
import { createSparePool, findReserveHook, type PooledOrmConnection } from './kysely-pool.ts';

export interface KyselyExecutor {
  provideConnection<T>(use: (connection: object) => Promise<T>): Promise<T>;
}

interface TransactionBuilder {
  setIsolationLevel(level: string): TransactionBuilder;
  setAccessMode(mode: string): TransactionBuilder;
  execute<T>(work: (transaction: object) => Promise<T>): Promise<T>;
}

export interface Kysely {
  getExecutor(): KyselyExecutor;
  transaction(): TransactionBuilder;
  connection(): { execute<T>(work: (pinned: Kysely) => Promise<T>): Promise<T> };
}

export interface KyselyConnection extends PooledOrmConnection {
  readonly connected: boolean;
  ensureConnection(): Promise<void>;
  getClient(): Kysely;
}

export const kyselyConnectionOf = (db: Kysely) => db.getExecutor().provideConnection(async (connection) => connection);
export function createKyselyClient(primary: KyselyConnection): QueryBuilderClient {
  let hook = findReserveHook(primary, { hidden: primary.connected });
  return {
    async pin(work) {
      await primary.ensureConnection();
      return primary
        .getClient()
        .connection()
        .execute(async (db) =>
          work({
            connection: await kyselyConnectionOf(db),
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
      hook = findReserveHook(primary, pool);
    },

    async createPgClient(config) {
      const pool = await (primary.getNativeClient?.() ?? createSparePool(primary));
      // The options must not be spread, as the password is not enumerable.
      return new pool.Client(config ?? pool.options);
    },
  };
}
