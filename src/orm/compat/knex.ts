import type { PgClient } from '../../stores/listener.ts';
import { expectMethods, wrapMethod } from '../wrap.ts';
import type { Transactions } from '../writes/transactions.ts';
import type { SqlClient } from './sql-client.ts';

/** Set on knex's config, the one thing that reaches the clients of its transactions and of `withUserParams`. */
const OBSERVERS = Symbol('finderCache.observers');

interface Client {
  readonly config: { readonly connection: unknown; [OBSERVERS]?: Set<Transactions> };
  readonly driver: { Client: new (config: unknown) => PgClient };
  readonly connectionSettings: object;
  acquireConnection(): Promise<object>;
}

interface Knex {
  readonly client: Client;
  transaction<T>(work: (transaction: object) => Promise<T>, config: object): Promise<T>;
}

interface KnexConnection {
  readonly client?: Knex;
  ensureConnection(): Promise<void>;
  getKnex(): Knex;
}

export const knex = (primary: KnexConnection): SqlClient => ({
  tap: (transactions) => tap(primary, transactions),

  async inSnapshot(isolate, read) {
    await primary.ensureConnection();
    return primary.getKnex().transaction(read, isolate ? { isolationLevel: 'repeatable read', readOnly: true } : {});
  },

  async createPgClient(config) {
    const { client } = primary.getKnex();
    // It is a function where the password is.
    const { connection } = client.config;
    return new client.driver.Client(
      config ?? (typeof connection === 'function' ? await connection() : client.connectionSettings),
    );
  },
});

const tapped = new WeakSet<object>();

function tapClient(client: Client, transactions: Transactions): void {
  expectMethods('knex client', client, '_query');
  client.config[OBSERVERS] = (client.config[OBSERVERS] ?? new Set<Transactions>()).add(transactions);
  let prototype = Object.getPrototypeOf(client);
  while (!Object.hasOwn(prototype, '_query')) prototype = Object.getPrototypeOf(prototype);
  if (tapped.has(prototype)) return;
  tapped.add(prototype);
  wrapMethod('knex client', prototype, '_query', (original) => {
    return function (connection, query) {
      let run = () => original.call(this, connection, query);
      // Two ORMs can be given one knex.
      for (const observer of this.config[OBSERVERS] ?? []) {
        const inner = run;
        run = () => observer.observe(connection, query.sql ?? String(query), inner);
      }
      return run();
    };
  });
}

function tap(primary: KnexConnection, transactions: Transactions): void {
  if (primary.client) tapClient(primary.client.client, transactions);
  wrapMethod('Connection', primary, 'createKnex', (original) => {
    return function () {
      original.call(this);
      tapClient(this.client.client, transactions);
    };
  });
  wrapMethod('Connection', primary, 'begin', (original) => {
    return async function (options) {
      const context: Knex = await original.call(this, options);
      transactions.link(context, await context.client.acquireConnection());
      return context;
    };
  });
}
