import type { EntityMetadata } from '@mikro-orm/core';
import type { CachedTable, TableDirectory } from '../../tables/cached-table.ts';
import type { LoadSpecHost } from '../../tables/load-spec-builder.ts';
import type { ApplicationCall } from './application-call.ts';
import type { ReadOptions } from './read-options.ts';

/** What EntityManager reads need of an ORM's cache. */
export interface ReadHost extends LoadSpecHost {
  readonly tables: TableDirectory;
}

/** One call from an EntityManager to the driver. */
export interface DriverRead {
  readonly host: ReadHost;
  readonly meta: EntityMetadata;
  readonly where: unknown;
  readonly options: ReadOptions;
  /** Whether the driver is told of the EntityManager, and so applies filters to the joins that a condition adds. */
  readonly filtersJoins: boolean;
  readonly counting?: boolean;
  /** The application's call that it is a part of. */
  readonly call: ApplicationCall;
  /** The read whose rows it populates, at the top. Absent if it is that read. */
  readonly root?: DriverRead | undefined;
  /** Set if it is compared with SQL. It collects the tables that memory has answered for. */
  readonly served?: Set<CachedTable>;
}

/** Runs the driver's own method. */
export type SendRead<T> = (where: unknown, options: ReadOptions) => Promise<T>;

/** Answers a read from memory as far as it can. */
export type ServeRead<T> = (read: DriverRead, send: SendRead<T>) => Promise<T>;

export function countHit({ served }: DriverRead, table: CachedTable): void {
  table.monitor.hit();
  served?.add(table);
}

/** The EntityManager that will take all the rows in turn, so that a repeated one can be left out. SQL leaves none out. */
export const hydratingManager = ({ options, served }: DriverRead) => (served ? undefined : options.em);

/** The entity's table, if it is cached for the EntityManager. */
export function servedTable(host: ReadHost, meta: EntityMetadata): CachedTable | undefined {
  const table = host.tables.get(meta.class);
  return table?.settings.entityManager ? table : undefined;
}

/** The table of a many-to-many's pivot, if it is cached, whether by name or with the two sides. */
export const servedPivot = (host: ReadHost, meta: EntityMetadata) =>
  servedTable(host, meta) ?? host.tables.pivot(meta.class);

export const servedTables = (host: ReadHost, entities: readonly EntityMetadata[]) =>
  entities.map((meta) => servedTable(host, meta)).filter((table) => table !== undefined);

/** A join takes its schema from the ORM or the query's own table, where a query of its own would take the caller's. */
export function joinSchema({ orm }: ReadHost, own: EntityMetadata, target: EntityMetadata, options: ReadOptions) {
  return (target.schema === '*' ? undefined : orm.config.get('schema')) ?? orm.driver.getSchemaName(own, options);
}
