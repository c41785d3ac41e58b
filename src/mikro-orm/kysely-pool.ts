// The driver's pool below Kysely, which keeps it private.
import type { EventEmitter } from 'node:events';
import type { PgClient } from '../database/sql-client.ts';

interface PoolOptions {
  readonly onReserveConnection?: unknown;
  readonly driverOptions?: object;
}

export type DriverPool = Partial<EventEmitter> & { Client: new (config: unknown) => PgClient; options: object };

/** MikroORM's connection, as far as it tells of its pool. */
export interface PooledOrmConnection {
  readonly options: PoolOptions;
  readonly config: { getAll(): PoolOptions & { readonly replicas?: readonly PoolOptions[] } };
  /** Came with 7.2. */
  getNativeClient?(): Promise<DriverPool>;
}

/** The user made the dialect, or Kysely itself. Either keeps its options private. */
const isUserDialect = (driverOptions: object | undefined) =>
  !!driverOptions && ('createDriver' in driverOptions || 'getExecutor' in driverOptions);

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

/** A pool that is set up as the ORM's is. It opens no connection until it is used, and it never is. */
export function createSparePool(primary: PooledOrmConnection): Promise<DriverPool> {
  const overrides = primary.options.driverOptions ?? primary.config.getAll().driverOptions;
  if (typeof overrides === 'function' || isUserDialect(overrides)) {
    throw new Error("the Kysely dialect in 'driverOptions' hides its pool");
  }
  const { createKyselyDialect } = Object.getPrototypeOf(primary);
  return new Promise((onPoolCreated) => createKyselyDialect.call(primary, { ...overrides, onPoolCreated }));
}
