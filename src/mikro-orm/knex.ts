import type { BuilderClient, PgClient } from '../database/sql-client.ts';
import { wrapMethod } from '../hooks/wrap.ts';
import type { Transactions } from '../writes/transactions.ts';
import type { Method } from './internals.ts';
import { expectMethods } from './internals.ts';

/** Set on knex's config, the one thing that reaches the clients of its transactions and of `withUserParams`. */
const OBSERVERS = Symbol('finderCache.observers');

interface Client {
  readonly config: { readonly connection: unknown; [OBSERVERS]?: Set<Transactions> };
  readonly driver: { Client: new (config: unknown) => PgClient };
  readonly connectionSettings: object;
  acquireConnection(): Promise<object>;
  releaseConnection(connection: object): Promise<void>;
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

export const knex = (primary: KnexConnection): BuilderClient => ({
  tap: (transactions) => tap(primary, transactions),

  async pin(work) {
    await primary.ensureConnection();
    const db = primary.getKnex();
    const connection = await db.client.acquireConnection();
    // All that knex asks of a transaction is a client that keeps to one connection.
    const keeping = { transacting: true, acquireConnection: async () => connection, async releaseConnection() {} };
    try {
      return await work({
        connection,
        context: { client: Object.assign(Object.create(db.client), keeping) },
        transaction: ({ isolate }, read) =>
          db.transaction(read, { connection, ...(isolate && { isolationLevel: 'repeatable read', readOnly: true }) }),
        discarded: () => Object.assign(connection, { __knex__disposed: 'discarded by the finder cache' }),
      });
    } finally {
      await db.client.releaseConnection(connection);
    }
  },

  reserveHook: () => undefined,

  async createPgClient(config) {
    const { client } = primary.getKnex();
    // It is a function where the password is.
    const { connection } = client.config;
    return new client.driver.Client(
      config ?? (typeof connection === 'function' ? await connection() : client.connectionSettings),
    );
  },
});

const POOL_EVENTS = { releaseConnection: 'release', destroyRawConnection: 'close' } as const;

const tapped = new WeakMap<object, Map<string, Method>>();

/** Wraps a method where the client's class has it, once for all clients. Returns the method as it was. */
function wrapShared(client: Client, name: string, make: (original: Method) => Method): Method {
  expectMethods('knex client', client, name);
  let prototype = Object.getPrototypeOf(client);
  while (!Object.hasOwn(prototype, name)) prototype = Object.getPrototypeOf(prototype);
  const originals = tapped.get(prototype) ?? new Map<string, Method>();
  tapped.set(prototype, originals);
  if (!originals.has(name)) {
    originals.set(name, prototype[name]);
    wrapMethod('knex client', prototype, name, make);
  }
  return originals.get(name) as Method;
}

interface Answer {
  /** As `pg`, `mysql2` or SQLite's driver gives it. */
  readonly response?: { rows?: []; rowCount?: number; changes?: number; 0?: { affectedRows?: number } };
  readonly context?: { changes?: number };
}

function affectedBy(answer: Answer | undefined): number {
  const { response, context } = answer ?? {};
  return Number(response?.rowCount ?? response?.[0]?.affectedRows ?? context?.changes);
}

function rowsIn({ response }: Answer): [] {
  return response?.rows ?? ((Array.isArray(response?.[0]) ? response[0] : response) as []);
}

function tapClient(client: Client, transactions: Transactions): void {
  client.config[OBSERVERS] = (client.config[OBSERVERS] ?? new Set<Transactions>()).add(transactions);
  const observed = (original: Method): Method =>
    function (connection, query, ...rest) {
      let run = () => original.call(this, connection, query, ...rest);
      // Two ORMs can be given one knex.
      for (const observer of (this as Client).config[OBSERVERS] ?? []) {
        const session =
          observer.sessions.get(connection) ??
          observer.sessions.add(connection, async (sql) =>
            rowsIn(await send.call(this, connection, { sql, method: 'raw' })),
          );
        observer.wire(session, connection);
        session.held = true;
        const statement = { sql: query.sql ?? String(query), params: query.bindings, run, affectedBy };
        run = () => observer.observe(session, statement);
      }
      return run();
    };
  const send = wrapShared(client, '_query', observed);
  // SQLite's is built on `_query`.
  if (!('dialect' in client && client.dialect === 'sqlite3')) wrapShared(client, '_stream', observed);
  for (const [name, event] of Object.entries(POOL_EVENTS)) {
    wrapShared(client, name, (original) => {
      return function (connection) {
        for (const { sessions } of (this as Client).config[OBSERVERS] ?? []) {
          const session = sessions.get(connection);
          if (session) sessions[event](session);
        }
        return original.call(this, connection);
      };
    });
  }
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
