// Reaches the driver's connection pool and its hooks, which Kysely keeps private.
import type { EventEmitter } from 'node:events';
import type { PgClient } from '../database/sql-client.ts';

interface PoolOptions {
  readonly onReserveConnection?: unknown;
  readonly driverOptions?: object;
}

export type DriverPool = Partial<EventEmitter> & { Client: new (config: unknown) => PgClient; options: object };

/** The parts of MikroORM's connection that tell about its pool. */
export interface PooledOrmConnection {
  readonly options: PoolOptions;
  readonly config: { getAll(): PoolOptions & { readonly replicas?: readonly PoolOptions[] } };
  /** This method came with MikroORM 7.2. */
  getNativeClient?(): Promise<DriverPool>;
}

/** Whether the user passed a ready-made Kysely dialect or instance. Both keep their options private. */
const isUserDialect = (driverOptions: object | undefined) =>
  !!driverOptions && ('createDriver' in driverOptions || 'getExecutor' in driverOptions);

/** Names a hook that may run each time a connection leaves the pool. A hidden pool is assumed to have one. */
export function findReserveHook(
  primary: PooledOrmConnection,
  { hidden: poolIsHidden }: { hidden: boolean },
): string | undefined {
  const config = primary.config.getAll();
  const all = [primary.options, config, ...(config.replicas ?? [])];
  if (all.some((options) => options.onReserveConnection)) return "'onReserveConnection'";
  const hidden = all.some(({ driverOptions: given }) =>
    typeof given === 'function' ? poolIsHidden : isUserDialect(given),
  );
  return hidden ? "any hook of the Kysely dialect in 'driverOptions'" : undefined;
}

/** Makes a pool that is configured like the ORM's, only to read its options. It never opens a connection. */
export function createSparePool(primary: PooledOrmConnection): Promise<DriverPool> {
  const overrides = primary.options.driverOptions ?? primary.config.getAll().driverOptions;
  if (typeof overrides === 'function' || isUserDialect(overrides)) {
    throw new Error("the Kysely dialect in 'driverOptions' hides its pool");
  }
  const { createKyselyDialect } = Object.getPrototypeOf(primary);
  return new Promise((onPoolCreated) => createKyselyDialect.call(primary, { ...overrides, onPoolCreated }));
}
