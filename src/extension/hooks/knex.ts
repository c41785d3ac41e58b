// Follows the statements and connections of MikroORM 6, which runs on knex. `kysely.ts` does the same for version 7.

import { getOrInsert } from '../../base/maps.ts';
import type { OrmMethod } from '../../mikro-orm/internals.ts';
import { expectMethods } from '../../mikro-orm/internals.ts';
import type { Knex, KnexClient, KnexConnection } from '../../mikro-orm/knex-client.ts';
import { noteHandWritten } from './hand-written.ts';
import type { HookHost } from './hook-host.ts';
import { prototypeWith, wrapMethod } from './wrap.ts';

/**
 * The caches that observe a knex. They are kept on its config, the only object that the clients of its transactions and
 * of `withUserParams` share.
 */
const OBSERVERS = Symbol('finderCache.observers');

type Client = KnexClient & { readonly config: { [OBSERVERS]?: Set<HookHost> } };

const POOL_EVENTS = { releaseConnection: 'release', destroyRawConnection: 'close' } as const;

const tapped = new WeakMap<object, Map<string, OrmMethod>>();

/** Wraps a method on the client's prototype, once for all clients. Returns the method as it was before. */
function wrapShared(client: Client, name: string, make: (original: OrmMethod) => OrmMethod): OrmMethod {
  expectMethods('knex client', client, name);
  const prototype = prototypeWith(client, name) as Record<string, OrmMethod>;
  const originals = getOrInsert(tapped, prototype, () => new Map());
  return getOrInsert(originals, name, () => {
    const original = prototype[name];
    wrapMethod('knex client', prototype, name, make);
    return original;
  });
}

interface KnexResult {
  /** The result as `pg`, `mysql2` or SQLite's driver gives it. */
  readonly response?: { rows?: []; rowCount?: number; changes?: number; 0?: { affectedRows?: number } };
  readonly context?: { changes?: number };
}

function affectedBy(answer: KnexResult | undefined): number {
  const { response, context } = answer ?? {};
  return Number(response?.rowCount ?? response?.[0]?.affectedRows ?? context?.changes);
}

function rowsIn({ response }: KnexResult): [] {
  return response?.rows ?? ((Array.isArray(response?.[0]) ? response[0] : response) as []);
}

function tapClient(client: Client, hooked: HookHost): void {
  client.config[OBSERVERS] = (client.config[OBSERVERS] ?? new Set<HookHost>()).add(hooked);
  const observed = (original: OrmMethod): OrmMethod =>
    function (connection, query, ...rest) {
      let run = () => original.call(this, connection, query, ...rest);
      // There can be several observers, as two ORMs can be given one knex.
      for (const host of (this as Client).config[OBSERVERS] ?? []) {
        const observer = host.transactions;
        // MikroORM sends raw text without bindings, so this query was built with knex directly.
        if (query.sql && (query.bindings?.length > 0 || query.method !== 'raw')) noteHandWritten(host, query.sql);
        const session =
          observer.sessions.get(connection) ??
          observer.sessions.add(connection, async (sql) =>
            rowsIn(await send.call(this, connection, { sql, method: 'raw' })),
          );
        observer.watchClient(session, connection);
        session.checkedOut = true;
        const statement = { sql: query.sql ?? String(query), params: query.bindings, run, affectedBy };
        run = () => observer.observe(session, statement);
      }
      return run();
    };
  const send = wrapShared(client, '_query', observed);
  // SQLite's `_stream` calls `_query`, which is wrapped already.
  if (!('dialect' in client && client.dialect === 'sqlite3')) wrapShared(client, '_stream', observed);
  for (const [name, event] of Object.entries(POOL_EVENTS)) {
    wrapShared(client, name, (original) => {
      return function (connection) {
        for (const { transactions } of (this as Client).config[OBSERVERS] ?? []) {
          const { sessions } = transactions;
          const session = sessions.get(connection);
          if (session) sessions[event](session);
        }
        return original.call(this, connection);
      };
    });
  }
}

/** Shows the `TransactionTracker` every statement on the primary, and each return of a connection to the pool. */
export function tapKnex(primary: KnexConnection, hooked: HookHost): void {
  if (primary.client) tapClient(primary.client.client, hooked);
  wrapMethod('Connection', primary, 'createKnex', (original) => {
    return function () {
      original.call(this);
      tapClient(this.client.client, hooked);
    };
  });
  wrapMethod('Connection', primary, 'begin', (original) => {
    return async function (options) {
      const context: Knex = await original.call(this, options);
      hooked.transactions.link(context, await context.client.acquireConnection());
      return context;
    };
  });
}
