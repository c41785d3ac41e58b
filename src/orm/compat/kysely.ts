import type { EventEmitter } from 'node:events';
import type { PgClient } from '../../stores/listener.ts';
import { type Method, wrapMethod } from '../wrap.ts';
import type { Session } from '../writes/sessions.ts';
import type { Transactions } from '../writes/transactions.ts';
import type { SqlClient } from './sql-client.ts';
import type { NativeClient } from './wire.ts';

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

interface Options {
  readonly onReserveConnection?: unknown;
  readonly driverOptions?: object;
}

type Pool = Partial<EventEmitter> & { Client: new (config: unknown) => PgClient; options: object };

interface KyselyConnection {
  readonly connected: boolean;
  readonly options: Options;
  readonly config: { getAll(): Options & { readonly replicas?: readonly Options[] } };
  ensureConnection(): Promise<void>;
  getClient(): Kysely;
  /** Came with 7.2. */
  getNativeClient?(): Promise<Pool>;
}

const connectionOf = (db: Kysely) => db.getExecutor().provideConnection(async (connection) => connection);
const affectedBy = ({ numAffectedRows }: { numAffectedRows?: bigint }) => Number(numAffectedRows);

/** The user made the dialect, or Kysely itself. Either keeps its options private. */
const isForeign = (driverOptions: object | undefined) =>
  !!driverOptions && ('createDriver' in driverOptions || 'getExecutor' in driverOptions);

function hookOf(primary: KyselyConnection, poolIsHidden: boolean): string | undefined {
  const config = primary.config.getAll();
  const all = [primary.options, config, ...(config.replicas ?? [])];
  if (all.some((options) => options.onReserveConnection)) return "'onReserveConnection'";
  const hidden = all.some(({ driverOptions: given }) =>
    typeof given === 'function' ? poolIsHidden : isForeign(given),
  );
  return hidden ? "any hook of the Kysely dialect in 'driverOptions'" : undefined;
}

/** Before 7.2, MikroORM shows a pool only as it makes one, and only PostgreSQL's. */
const madePools = new WeakMap<object, Pool>();

function catchPool(primary: KyselyConnection): void {
  wrapMethod('Connection', primary, 'createKyselyDialect', (original) => {
    return function (overrides) {
      const onPoolCreated = (pool: Pool) => {
        madePools.set(primary, pool);
        return overrides?.onPoolCreated?.(pool);
      };
      return original.call(this, { ...overrides, onPoolCreated });
    };
  });
}

/** A pool that is set up as the ORM's is. It opens no connection until it is used, and it never is. */
function sparePool(primary: KyselyConnection): Promise<Pool> {
  const overrides = primary.options.driverOptions ?? primary.config.getAll().driverOptions;
  if (typeof overrides === 'function' || isForeign(overrides)) {
    throw new Error("the Kysely dialect in 'driverOptions' hides its pool");
  }
  const { createKyselyDialect } = Object.getPrototypeOf(primary);
  return new Promise((onPoolCreated) => createKyselyDialect.call(primary, { ...overrides, onPoolCreated }));
}

export function kysely(primary: KyselyConnection, isPostgres: boolean): SqlClient {
  let hook = hookOf(primary, primary.connected);
  return {
    tap(transactions) {
      const connected = async () => {
        const pool = (await primary.getNativeClient?.().catch(() => undefined)) ?? madePools.get(primary);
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
            transaction(isolate, read) {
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
