import type { Connection } from '@mikro-orm/core';
import { expectMethods, wrapMethod } from '../wrap.ts';
import type { Transactions } from './transactions.ts';

interface Executor {
  provideConnection<T>(use: (connection: object) => Promise<T>): Promise<T>;
}

interface Kysely {
  getExecutor(): Executor;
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
