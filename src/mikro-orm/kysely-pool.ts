// The driver's pool below Kysely, which keeps it private.
import type { EventEmitter } from 'node:events';
import type { PgClient } from '../database/sql-client.ts';

interface Options {
  readonly onReserveConnection?: unknown;
  readonly driverOptions?: object;
}

export type Pool = Partial<EventEmitter> & { Client: new (config: unknown) => PgClient; options: object };

/** MikroORM's connection, as far as it tells of its pool. */
export interface Pooled {
  readonly options: Options;
  readonly config: { getAll(): Options & { readonly replicas?: readonly Options[] } };
  /** Came with 7.2. */
  getNativeClient?(): Promise<Pool>;
}

/** The user made the dialect, or Kysely itself. Either keeps its options private. */
const isForeign = (driverOptions: object | undefined) =>
  !!driverOptions && ('createDriver' in driverOptions || 'getExecutor' in driverOptions);

export function hookOf(primary: Pooled, { hidden: poolIsHidden }: { hidden: boolean }): string | undefined {
  const config = primary.config.getAll();
  const all = [primary.options, config, ...(config.replicas ?? [])];
  if (all.some((options) => options.onReserveConnection)) return "'onReserveConnection'";
  const hidden = all.some(({ driverOptions: given }) =>
    typeof given === 'function' ? poolIsHidden : isForeign(given),
  );
  return hidden ? "any hook of the Kysely dialect in 'driverOptions'" : undefined;
}

/** A pool that is set up as the ORM's is. It opens no connection until it is used, and it never is. */
export function sparePool(primary: Pooled): Promise<Pool> {
  const overrides = primary.options.driverOptions ?? primary.config.getAll().driverOptions;
  if (typeof overrides === 'function' || isForeign(overrides)) {
    throw new Error("the Kysely dialect in 'driverOptions' hides its pool");
  }
  const { createKyselyDialect } = Object.getPrototypeOf(primary);
  return new Promise((onPoolCreated) => createKyselyDialect.call(primary, { ...overrides, onPoolCreated }));
}
