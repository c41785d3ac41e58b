import type { Connection, MikroORM } from '@mikro-orm/core';
import type { PgClient } from '../../stores/listener.ts';
import { expectMethods, wrapMethod } from '../wrap.ts';
import type { Transactions } from '../writes/transactions.ts';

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

const primaryOf = (orm: MikroORM) => orm.driver.getConnection('write') as unknown as KyselyConnection;

/** Not through MikroORM's `begin`, which never returns a connection to the pool if it dies in mid-transaction. */
export async function inSnapshot<T>(orm: MikroORM, isolate: boolean, read: (transaction: object) => Promise<T>) {
  const primary = primaryOf(orm);
  await primary.ensureConnection();
  const builder = primary.getClient().transaction();
  return (isolate ? builder.setIsolationLevel('repeatable read').setAccessMode('read only') : builder).execute(read);
}

/** A client outside the pool, not yet connected. */
export async function createPgClient(orm: MikroORM, config: string | object | undefined): Promise<PgClient> {
  const pool = await primaryOf(orm).getNativeClient();
  // Not spread: the password is not enumerable.
  return new pool.Client(config ?? pool.options);
}

/**
 * Shows `transactions` every statement that reaches the primary. The hook is on the query builder's own
 * connections, below MikroORM, because only there do its writes, raw SQL and the builder's transactions all pass.
 */
export function tapStatements(primary: Connection, transactions: Transactions): void {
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
      const tap = () => void tapExecutor((this.getClient() as Kysely).getExecutor());
      const created = original.call(this);
      return created instanceof Promise ? created.then(tap) : tap();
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
