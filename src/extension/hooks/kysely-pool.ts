// Finds the driver's pool and its clients, which Kysely keeps private. A client tells when its connection closes, and
// whether it is in a transaction.
import type { EventEmitter } from 'node:events';
import type { NativeClient } from '../../database/native-client.ts';
import type { PrimaryDatabase } from '../../database/primary-database.ts';
import type { KyselyConnection } from '../../mikro-orm/kysely-client.ts';
import type { DriverPool, PooledOrmConnection } from '../../mikro-orm/kysely-pool.ts';
import { oncePer, wrapMethod } from './wrap.ts';

/**
 * The pools seen at their creation. Before 7.2, that is the only time that MikroORM shows one, and only on PostgreSQL.
 */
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

/** The driver's pool, or undefined if MikroORM does not show it. */
async function poolOf(primary: PooledOrmConnection): Promise<DriverPool | undefined> {
  return (await primary.getNativeClient?.().catch(() => undefined)) ?? madePools.get(primary);
}

/**
 * The client that was last sent a statement. Kysely calls it before its first `await`, so `captureClient` can read
 * this.
 */
let lastClient: NativeClient | undefined;

const hookClient = oncePer((client: NativeClient) => {
  wrapMethod('client', client, 'query', (original) => {
    return function (...args) {
      lastClient = client;
      return original.apply(this, args);
    };
  });
});

/** SQLite's native client is not a pool, and has no `on`. */
const watchPool = oncePer((pool: Partial<EventEmitter>) => void pool.on?.('acquire', hookClient));

/** Calls `send`, and gives the driver's client to which it sent a statement, if that could be seen. */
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
