import type { MikroORM } from '@mikro-orm/core';
import type { Clock } from '../../base/clock.ts';
import type { DerivedStats, Telemetry } from '../../base/telemetry.ts';
import { CatalogCache } from '../../database/catalog/catalog-cache.ts';
import { PrimaryDatabase } from '../../database/primary-database.ts';
import { createVersionTracker } from '../../freshness/stores/open.ts';
import { SessionTracker } from '../../freshness/writes/session-tracker.ts';
import { TableWatchlist } from '../../freshness/writes/table-watchlist.ts';
import { TransactionTracker } from '../../freshness/writes/transaction-tracker.ts';
import { createSqlClient, dialectOf } from '../../mikro-orm/create-sql-client.ts';
import { mappedForeignKeys } from '../../mikro-orm/foreign-keys.ts';
import { MappingOptionChecker } from '../../mikro-orm/mappings.ts';
import { allMetadata } from '../../mikro-orm/metadata.ts';
import { CallerGate } from '../../tables/context/caller-gate.ts';
import { countedTablesIn } from '../../tables/context/counted-tables.ts';
import { OrmCaches } from '../../tables/context/orm-caches.ts';
import { PoolUniformity } from '../../tables/context/pool-uniformity.ts';
import type { PeerOrm } from '../../tables/context/process.ts';
import { ReadMemo } from '../../tables/context/read-memo.ts';
import { CacheInvalidator } from '../../tables/invalidation/cache-invalidator.ts';
import type { TableDependent } from '../../tables/invalidation/dependency-registry.ts';
import { DependencyRegistry } from '../../tables/invalidation/dependency-registry.ts';
import { LocalPeer } from '../../tables/invalidation/local-peer.ts';
import type { FinderCacheOptions } from '../../tables/options/options.ts';
import { defaultSettings, TableRegistry } from '../../tables/table-registry.ts';

/** What a `FinderCache` gives each ORM that it serves. */
export interface CachedOrmParts {
  readonly options: Omit<FinderCacheOptions, 'clock'>;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
  readonly finder: PeerOrm['finder'];
}

/**
 * The cache of one ORM. It builds the parts, gives each the others that it needs, and opens and closes them together.
 */
export class CachedOrm {
  readonly orm: MikroORM;
  readonly telemetry: Telemetry;
  readonly unknownOptions: MappingOptionChecker;
  readonly database: PrimaryDatabase;
  readonly watchlist: TableWatchlist;
  readonly transactions: TransactionTracker;
  readonly connections: PoolUniformity;
  readonly callers: CallerGate;
  readonly caches: OrmCaches;
  readonly invalidator: CacheInvalidator;
  readonly peer: LocalPeer;
  readonly tables: TableRegistry;
  readonly readMemo = new ReadMemo();
  readonly handWritten: boolean;
  /** The derived functions, by their names in `stats('derived')`. */
  readonly derived = new Map<string, { stats(): DerivedStats }>();
  readonly #dependents: DependencyRegistry;

  constructor(orm: MikroORM, { options, clock, telemetry, finder }: CachedOrmParts) {
    const {
      uniformReserveHook = false,
      avoidPinning = false,
      handWritten = false,
      entities = [],
      ownMappingOptions,
      ...common
    } = options;
    const unknownOptions = new MappingOptionChecker(ownMappingOptions);
    const dialect = dialectOf(orm.driver.getPlatform());
    const defaults = defaultSettings(dialect, common);

    // The database, its connections and its catalog.
    const client = createSqlClient(orm);
    const sessions = new SessionTracker(dialect.syntax, client.databaseName(), () => this.callers.review());
    const catalog = new CatalogCache({
      clock,
      reader: (handWritten && dialect.purityCatalog) || dialect.catalog,
      lifetime: () => this.#dependents.catalogLifetime,
      changed: () => this.caches.catalogChanged(),
    });
    const database = new PrimaryDatabase({
      clock,
      dialect,
      client,
      catalog,
      pool: sessions,
      avoidPinning,
      strayed: () => this.caches.drop(),
      report: (error) => telemetry.report(error),
    });

    // The cached values, and the parts that invalidate them after a commit.
    const caches = new OrmCaches((store, configured) =>
      createVersionTracker(store, database, {
        failed: (error) => this.tables.storeFailed(configured, error),
        pushed: (tables) => telemetry.emit('invalidate', { tables: tables && [...tables], cause: 'push' }),
      }),
    );
    const watchlist = new TableWatchlist(catalog, countedTablesIn(orm));
    const dependents = new DependencyRegistry(watchlist, sessions, defaults);
    const invalidator = new CacheInvalidator({
      caches,
      catalog,
      watchlist,
      dependents,
      telemetry,
      notifyPeers: (notice) => this.peer.notifyPeers(notice),
    });
    const transactions = new TransactionTracker({
      database,
      sessions,
      watchlist,
      committed: (writes, outcome) => invalidator.committed(writes, outcome),
      contradicted: (tables, changes) => caches.expire(tables, changes),
      keyColumnsOf: (table) => dependents.keyColumnsOf(table),
      horizon: () => dependents.longestLife,
    });
    this.peer = new LocalPeer({
      orm,
      database,
      dependents,
      finder,
      caches: (meta) => this.tables.get(meta.class) !== undefined,
      hear: (notice) => invalidator.applyNotice(notice),
    });

    // The parts that admit callers and serve their reads.
    const connections = new PoolUniformity(database, { uniformHook: uniformReserveHook });
    const callers = new CallerGate({ orm, caches, connections, transactions });
    this.tables = new TableRegistry(
      { orm, database, unknownOptions, telemetry, callers, invalidator, dependents, readMemo: this.readMemo },
      entities,
      defaults,
    );

    this.orm = orm;
    this.handWritten = handWritten;
    this.telemetry = telemetry;
    this.unknownOptions = unknownOptions;
    this.database = database;
    this.watchlist = watchlist;
    this.transactions = transactions;
    this.connections = connections;
    this.callers = callers;
    this.caches = caches;
    this.invalidator = invalidator;
    this.#dependents = dependents;
  }

  /** False until the ORM has discovered its entities, and so for good if the ORM fails to start. */
  get started(): boolean {
    return this.watchlist.started;
  }

  get closed(): boolean {
    return this.database.closed;
  }

  /** Called each time that the ORM has discovered entities. */
  discover(): void {
    const metadata = allMetadata(this.orm);
    const filters = [this.orm.config.get('filters'), ...metadata.map((meta) => meta.filters)];
    this.callers.hasFilters ||= filters.some((some) => Object.keys(some ?? {}).length > 0);
    this.tables.discover({ starting: !this.started });
    this.watchlist.start(mappedForeignKeys(metadata));
  }

  /** Registers a derived function under a unique name, and has this ORM and its peers watch the function's tables. */
  addDerived(name: string, dependent: TableDependent & { stats(): DerivedStats }): void {
    let free = name;
    for (let i = 2; this.derived.has(free); i++) free = `${name} ${i}`;
    this.derived.set(free, dependent);
    this.#dependents.add(dependent);
    this.peer.join();
  }

  async close(): Promise<void> {
    if (this.closed) return;
    const closing = [this.database.close(), this.caches.close()];
    this.callers.review();
    for (const table of this.tables.all) table.forgetDescriptions();
    await Promise.all(closing);
  }

  reopen(): void {
    this.database.reopen();
    this.caches.reopen();
    this.callers.review();
  }
}
