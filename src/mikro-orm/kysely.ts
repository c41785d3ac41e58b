import type { EventEmitter } from 'node:events';
import type { BuilderClient } from '../database/sql-client.ts';
import type { NativeClient } from '../database/wire.ts';
import { wrapMethod } from '../hooks/wrap.ts';
import type { Session } from '../writes/sessions.ts';
import type { Transactions } from '../writes/transactions.ts';
import type { Method } from './internals.ts';
import { catchPool, hookOf, type Pooled, poolOf, sparePool } from './kysely-pool.ts';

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
  connection(): { execute<T>(work: (pinned: Kysely) => Promise<T>): Promise<T> };
}

interface KyselyConnection extends Pooled {
  readonly connected: boolean;
  ensureConnection(): Promise<void>;
  getClient(): Kysely;
}

const connectionOf = (db: Kysely) => db.getExecutor().provideConnection(async (connection) => connection);
const affectedBy = ({ numAffectedRows }: { numAffectedRows?: bigint }) => Number(numAffectedRows);

export function kysely(primary: KyselyConnection, isPostgres: boolean): BuilderClient {
  let hook = hookOf(primary, primary.connected);
  return {
    tap(transactions) {
      const connected = async () => {
        const pool = await poolOf(primary);
        hook = hookOf(primary, !pool);
        watchPool(pool);
        transactions.sessions.review();
      };
      tap(primary, transactions);
      if (isPostgres && !primary.getNativeClient) catchPool(primary);
      if (primary.connected) void connected();
      wrapMethod('Connection', primary, 'connect', (original) => {
        return async function (options) {
          await original.call(this, options);
          await connected();
        };
      });
    },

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

    async createPgClient(config) {
      const pool = await (primary.getNativeClient?.() ?? sparePool(primary));
      // Not spread: the password is not enumerable.
      return new pool.Client(config ?? pool.options);
    },
  };
}

/** The driver's client that was last sent a statement. Kysely hides it, but calls it before its first `await`. */
let lastClient: NativeClient | undefined;
const watched = new WeakSet<object>();

function watchPool(pool: Partial<EventEmitter> | undefined): void {
  // SQLite's client is no pool.
  if (!pool?.on || watched.has(pool)) return;
  watched.add(pool);
  pool.on('acquire', (client: NativeClient) => {
    if (watched.has(client)) return;
    watched.add(client);
    wrapMethod('client', client, 'query', (original) => {
      return function (...args) {
        lastClient = client;
        return original.apply(this, args);
      };
    });
  });
}

function tapConnection(connection: object, transactions: Transactions): Session {
  let execute: Method;
  const session = transactions.sessions.add(connection, async (sql) => {
    const query = { sql, parameters: [], query: { kind: 'RawNode' }, queryId: { queryId: 'finder-cache' } };
    return (await execute.call(connection, query)).rows;
  });
  wrapMethod('Kysely connection', connection, 'executeQuery', (original) => {
    execute = original;
    return (query, options) => {
      const run = () => {
        lastClient = undefined;
        const result = original.call(connection, query, options);
        if (lastClient) transactions.wire(session, lastClient);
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

function tap(primary: KyselyConnection, transactions: Transactions): void {
  const tapped = new WeakSet<object>();
  const { sessions } = transactions;

  const tapExecutor = (executor: Executor) => {
    if (tapped.has(executor)) return executor;
    tapped.add(executor);
    wrapMethod('Kysely executor', executor, 'provideConnection', (original) => (use, options) => {
      const hold = async (connection: object) => {
        const session = sessions.get(connection) ?? tapConnection(connection, transactions);
        session.held = true;
        try {
          return await use(connection);
        } finally {
          sessions.release(session);
        }
      };
      return original.call(executor, hold, options);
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

  // The client may be older than the cache.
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
      transactions.link(context, await connectionOf(context));
      return context;
    };
  });
}
