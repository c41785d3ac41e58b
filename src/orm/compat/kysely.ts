import type { PgClient } from '../../stores/listener.ts';
import { expectMethods, wrapMethod } from '../wrap.ts';
import type { Transactions } from '../writes/transactions.ts';
import type { SqlClient } from './sql-client.ts';

interface Executor {
  provideConnection<T>(use: (connection: object) => Promise<T>): Promise<T>;
}

interface TransactionBuilder {
  setIsolationLevel(level: string): TransactionBuilder;
  setAccessMode(mode: string): TransactionBuilder;
  execute<T>(work: (transaction: object) => Promise<T>): Promise<T>;
}

interface Kysely {
  getExecutor(): Executor;
  transaction(): TransactionBuilder;
}

interface KyselyConnection {
  ensureConnection(): Promise<void>;
  getClient(): Kysely;
  getNativeClient(): Promise<{ Client: new (config: unknown) => PgClient; options: object }>;
}

export const kysely = (primary: KyselyConnection): SqlClient => ({
  tap: (transactions) => tap(primary, transactions),

  // Not through MikroORM's `begin`, which never returns a connection to the pool if it dies in mid-transaction.
  async inSnapshot(isolate, read) {
    await primary.ensureConnection();
    const builder = primary.getClient().transaction();
    return (isolate ? builder.setIsolationLevel('repeatable read').setAccessMode('read only') : builder).execute(read);
  },

  async createPgClient(config) {
    const pool = await primary.getNativeClient();
    // Not spread: the password is not enumerable.
    return new pool.Client(config ?? pool.options);
  },
});

function tap(primary: KyselyConnection, transactions: Transactions): void {
  const tapped = new WeakSet<object>();

  const tapConnection = (connection: object) => {
    if (tapped.has(connection)) return connection;
    tapped.add(connection);
    wrapMethod('Kysely connection', connection, 'executeQuery', (original) => {
      return (query, options) =>
        transactions.observe(connection, query.sql, () => original.call(connection, query, options));
    });
    return connection;
  };

  const tapExecutor = (executor: Executor) => {
    if (tapped.has(executor)) return executor;
    tapped.add(executor);
    wrapMethod('Kysely executor', executor, 'provideConnection', (original) => {
      return (use, options) => original.call(executor, (connection: object) => use(tapConnection(connection)), options);
    });
    // A plugin makes a new executor on the same pool.
    for (const name of ['withPlugin', 'withPlugins', 'withPluginAtFront', 'withoutPlugins']) {
      wrapMethod(
        'Kysely executor',
        executor,
        name,
        (original) => (plugin) => tapExecutor(original.call(executor, plugin)),
      );
    }
    return executor;
  };

  expectMethods('Connection', primary, 'getClient');
  wrapMethod('Connection', primary, 'createKysely', (original) => {
    return function () {
      const tapClient = () => void tapExecutor((this.getClient() as Kysely).getExecutor());
      const created = original.call(this);
      return created instanceof Promise ? created.then(tapClient) : tapClient();
    };
  });
  wrapMethod('Connection', primary, 'begin', (original) => {
    return async function (options) {
      const context: Kysely = await original.call(this, options);
      await context.getExecutor().provideConnection(async (connection) => transactions.link(context, connection));
      return context;
    };
  });
}
