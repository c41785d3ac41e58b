// Follows the statements and connections of MikroORM 7, which runs on Kysely. `knex.ts` does the same for version 6.
import type { SessionState } from '../../freshness/writes/session-tracker.ts';
import type { OrmMethod } from '../../mikro-orm/internals.ts';
import type { Kysely, KyselyConnection, KyselyExecutor } from '../../mikro-orm/kysely-client.ts';
import { kyselyConnectionOf } from '../../mikro-orm/kysely-client.ts';
import { noteHandWritten } from './hand-written.ts';
import type { HookHost } from './hook-host.ts';
import { captureClient, followPools } from './kysely-pool.ts';
import { wrapMethod } from './wrap.ts';

const affectedBy = ({ numAffectedRows }: { numAffectedRows?: bigint }) => Number(numAffectedRows);

function tapConnection(connection: object, host: HookHost): SessionState {
  const { transactions } = host;
  let execute: OrmMethod;
  const session = transactions.sessions.add(connection, async (sql) => {
    const query = { sql, parameters: [], query: { kind: 'RawNode' }, queryId: { queryId: 'finder-cache' } };
    return (await execute.call(connection, query)).rows;
  });
  wrapMethod('Kysely connection', connection, 'executeQuery', (original) => {
    execute = original;
    return (query, options) => {
      // MikroORM sends raw text without parameters, so this query was built with Kysely directly.
      if (query.parameters?.length > 0 || query.query?.kind === 'SelectQueryNode') noteHandWritten(host, query.sql);
      const run = () => {
        const { result, client } = captureClient(() => original.call(connection, query, options));
        if (client) transactions.watchClient(session, client);
        return result;
      };
      return transactions.observe(session, { sql: query.sql, params: query.parameters, run, affectedBy });
    };
  });
  wrapMethod('Kysely connection', connection, 'streamQuery', (original) => {
    return async function* (query, ...rest) {
      let end = { resolve(_: object) {}, reject(_: unknown) {} };
      const run = () =>
        new Promise<object>((resolve, reject) => {
          end = { resolve, reject };
        });
      const observed = transactions.observe(session, { sql: query.sql, params: query.parameters, run, affectedBy });
      try {
        yield* original.call(connection, query, ...rest);
      } catch (error) {
        end.reject(error);
        throw error;
      } finally {
        end.resolve({});
        await observed.catch(() => {});
      }
    };
  });
  return session;
}

/** Shows the `TransactionTracker` every statement on the primary, and each return of a connection to the pool. */
export function tapKysely(primary: KyselyConnection, host: HookHost): void {
  const { transactions, database } = host;
  const tapped = new WeakSet<object>();
  const { sessions } = transactions;

  const tapExecutor = (executor: KyselyExecutor) => {
    if (tapped.has(executor)) return executor;
    tapped.add(executor);
    wrapMethod('Kysely executor', executor, 'provideConnection', (original) => (use, options) => {
      const hold = async (connection: object) => {
        const session = sessions.get(connection) ?? tapConnection(connection, host);
        session.checkedOut = true;
        try {
          return await use(connection);
        } finally {
          sessions.release(session);
        }
      };
      return original.call(executor, hold, options);
    });
    // A plugin makes a new executor on the same pool, which must be tapped too.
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

  // The Kysely client may have been made before the cache, so it is tapped whenever it is handed out.
  wrapMethod('Connection', primary, 'getClient', (original) => {
    return function () {
      const client: Kysely = original.call(this);
      tapExecutor(client.getExecutor());
      return client;
    };
  });
  if (primary.connected) primary.getClient();
  wrapMethod('Connection', primary, 'createKysely', (original) => {
    return function () {
      const tapClient = () => void this.getClient();
      const created = original.call(this);
      return created instanceof Promise ? created.then(tapClient) : tapClient();
    };
  });
  wrapMethod('Connection', primary, 'begin', (original) => {
    return async function (options) {
      const context: Kysely = await original.call(this, options);
      transactions.link(context, await kyselyConnectionOf(context));
      return context;
    };
  });
  followPools(primary, database, () => sessions.review());
}
