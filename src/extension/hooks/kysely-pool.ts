// The driver's pool and its clients, which Kysely keeps private.
import type { EventEmitter } from 'node:events';
import type { NativeClient } from '../../database/native-client.ts';
import type { PrimaryDatabase } from '../../database/primary-database.ts';
import type { KyselyConnection } from '../../mikro-orm/kysely-client.ts';
import type { DriverPool, PooledOrmConnection } from '../../mikro-orm/kysely-pool.ts';
import { wrapMethod } from './wrap.ts';

/** Before 7.2, MikroORM shows a pool only as it makes one, and only PostgreSQL's. */
const madePools = new WeakMap<object, DriverPool>();

function catchPool(primary: PooledOrmConnection): void {
  wrapMethod('Connection', primary, 'createKyselyDialect', (original) => {
    return function (overrides) {
      const onPoolCreated = (pool: DriverPool) => {
        madePools.set(primary, pool);
        return overrides?.onPoolCreated?.(pool);
      };
      return original.call(this, { ...overrides, onPoolCreated });
    };
  });
}

/** Undefined if it is hidden. */
async function poolOf(primary: PooledOrmConnection): Promise<DriverPool | undefined> {
  return (await primary.getNativeClient?.().catch(() => undefined)) ?? madePools.get(primary);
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

/** Calls `send`, and gives the driver's client that it has sent a statement to, if that can be seen. */
export function captureClient<T>(send: () => T): { result: T; client: NativeClient | undefined } {
  lastClient = undefined;
  const result = send();
  return { result, client: lastClient };
}

/** Watches the pool that is open, and each one that is opened later. */
export function followPools(
  primary: KyselyConnection,
  { dialect, client }: PrimaryDatabase,
  changed: () => void,
): void {
  const connected = async () => {
    const pool = await poolOf(primary);
    client.poolOpened?.({ hidden: !pool });
    watchPool(pool);
    changed();
  };
  if (dialect.syntax === 'postgres' && !primary.getNativeClient) catchPool(primary);
  if (primary.connected) void connected();
  wrapMethod('Connection', primary, 'connect', (original) => {
    return async function (options) {
      await original.call(this, options);
      await connected();
    };
  });
}
