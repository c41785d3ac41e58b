import type { EntityMetadata } from '@mikro-orm/core';
import type { RowData } from '../../base/sql-types.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { ReadContext } from '../../tables/context/read-context.ts';
import type { LoadSpecHost } from '../../tables/load-spec-builder.ts';
import type { TableRegistry } from '../../tables/table-registry.ts';
import type { ApplicationCall } from './application-call.ts';
import type { ReadOptions } from './read-options.ts';

/** The parts of an ORM's cache that EntityManager reads need. */
export interface ReadHost extends LoadSpecHost {
  readonly tables: TableRegistry;
  /** Set for the reads of a finder's query, which a table serves even if it has `entityManager: false`. */
  readonly query?: { readonly uncounted: boolean };
}

/** The side of a `PreparedRead` that the driver sees. */
interface ReadKeeper {
  readonly sampled: boolean;
  readonly context: ReadContext | undefined;
  reuse(read: DriverRead): RowData[] | number | undefined;
  keep(tree: { readonly read: DriverRead }, answer: RowData[] | number): void;
}

/** One call from an EntityManager to the driver. */
export interface DriverRead {
  readonly host: ReadHost;
  readonly meta: EntityMetadata;
  readonly where: unknown;
  readonly options: ReadOptions;
  /** Whether the driver gets the EntityManager, and so applies filters to the joins that a condition adds. */
  readonly filtersJoins: boolean;
  readonly counting?: boolean;
  /** The application's call that this read is a part of. */
  readonly call: ApplicationCall;
  /** For a read that populates a relation, the call's first read. Undefined for that first read itself. */
  readonly root?: DriverRead | undefined;
  /** Set if the read has come by `em.find`, `findOne` or `count` on a cached table. */
  readonly prepared?: ReadKeeper | undefined;
  /** Set only if the read is compared with SQL. Collects the tables that memory has answered for. */
  readonly served?: Set<CachedTable>;
}

/** Sends a read to the database, by calling the driver's original method. */
export type SendRead<T> = (where: unknown, options: ReadOptions) => Promise<T>;

/** Answers a read from memory as far as possible, and uses `send` for the rest. */
export type ServeRead<T> = (read: DriverRead, send: SendRead<T>) => Promise<T>;

export function countHit({ host, served }: DriverRead, table: CachedTable): void {
  if (!host.query?.uncounted) table.monitor.hit();
  served?.add(table);
}

/**
 * The EntityManager that will hydrate the rows in order, which lets a repeated joined row be replaced by its key.
 * Undefined if the read is compared with SQL, whose answer repeats such rows in full.
 */
export const hydratingManager = ({ options, served }: DriverRead) => (served ? undefined : options.em);

/** The entity's table, if it is cached and serves EntityManager reads. */
export function servedTable(host: ReadHost, meta: EntityMetadata): CachedTable | undefined {
  const table = host.tables.get(meta.class);
  return table?.settings.entityManager || host.query ? table : undefined;
}

/** Like `servedTable`, but also finds a pivot table that is cached only because both sides of its relation are. */
export const servedPivot = (host: ReadHost, meta: EntityMetadata) =>
  servedTable(host, meta) ?? host.tables.pivot(meta.class);

export const servedTables = (host: ReadHost, entities: readonly EntityMetadata[]) =>
  entities.map((meta) => servedTable(host, meta)).filter((table) => table !== undefined);

/**
 * The schema in which MikroORM joins `target`: the ORM's, or that of the query's own table. A separate query for
 * `target` would use the caller's schema instead.
 */
export function joinSchema({ orm }: ReadHost, own: EntityMetadata, target: EntityMetadata, options: ReadOptions) {
  return (target.schema === '*' ? undefined : orm.config.get('schema')) ?? orm.driver.getSchemaName(own, options);
}
