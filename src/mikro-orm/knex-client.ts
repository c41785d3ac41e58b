// The `SqlClient` methods for MikroORM 6, which runs on knex. The interfaces mirror the parts of knex that are used.
import type { PgClient, QueryBuilderClient } from '../database/sql-client.ts';

export interface KnexClient {
  readonly dialect: string;
  readonly config: { readonly connection: unknown };
  readonly driver: { Client: new (config: unknown) => PgClient };
  readonly connectionSettings: object;
  acquireConnection(): Promise<object>;
  releaseConnection(connection: object): Promise<void>;
}

export interface Knex {
  readonly client: KnexClient;
  transaction<T>(work: (transaction: object) => Promise<T>, config: object): Promise<T>;
}

export interface KnexConnection {
  readonly client?: Knex;
  ensureConnection(): Promise<void>;
  getKnex(): Knex;
}

export const createKnexClient = (primary: KnexConnection): QueryBuilderClient => ({
  async pin(work) {
    await primary.ensureConnection();
    const db = primary.getKnex();
    const connection = await db.client.acquireConnection();
    // knex accepts any object as a transaction if its client always hands out the same connection.
    const pinned = { transacting: true, acquireConnection: async () => connection, async releaseConnection() {} };
    // knex puts no comma between a transaction's modes, and MySQL needs one, so only PostgreSQL gets `read only`.
    const readOnly = db.client.dialect === 'postgresql';
    try {
      return await work({
        connection,
        context: { client: Object.assign(Object.create(db.client), pinned) },
        transaction: ({ isolate }, read) =>
          db.transaction(read, { connection, ...(isolate && { isolationLevel: 'repeatable read', readOnly }) }),
        discarded: () => Object.assign(connection, { __knex__disposed: 'discarded by the finder cache' }),
      });
    } finally {
      await db.client.releaseConnection(connection);
    }
  },

  reserveHook: () => undefined,

  async createPgClient(config) {
    const { client } = primary.getKnex();
    // The connection's config is a function if the password is one.
    const { connection } = client.config;
    return new client.driver.Client(
      config ?? (typeof connection === 'function' ? await connection() : client.connectionSettings),
    );
  },
});
