import type { MikroORM } from '@mikro-orm/core';
import type { Clock } from '../../base/clock.ts';
import type { DerivedStats, Telemetry } from '../../base/telemetry.ts';
import { Catalog } from '../../database/catalog/catalog.ts';
import { Database } from '../../database/database.ts';
import { versionsIn } from '../../freshness/stores/open.ts';
import { followWrites } from '../../freshness/writes/follow.ts';
import { Sessions } from '../../freshness/writes/sessions.ts';
import type { Transactions } from '../../freshness/writes/transactions.ts';
import { Watchlist } from '../../freshness/writes/watchlist.ts';
import { mappedReferences } from '../../mikro-orm/foreign-keys.ts';
import { UnknownOptions } from '../../mikro-orm/mappings.ts';
import { allMetadata } from '../../mikro-orm/metadata.ts';
import { dialectOf, sqlClientOf } from '../../mikro-orm/sql-client.ts';
import { Caches } from '../../tables/context/caches.ts';
import { Callers } from '../../tables/context/callers.ts';
import { Connections } from '../../tables/context/connections.ts';
import { countedTablesIn } from '../../tables/context/counted.ts';
import type { Member } from '../../tables/context/process.ts';
import type { Dependent } from '../../tables/invalidation/dependents.ts';
import { Dependents } from '../../tables/invalidation/dependents.ts';
import type { InvalidatorParts } from '../../tables/invalidation/invalidator.ts';
import { Invalidator } from '../../tables/invalidation/invalidator.ts';
import { Membership } from '../../tables/invalidation/peers.ts';
import type { FinderCacheOptions } from '../../tables/options/options.ts';
import { defaultSettings, Tables } from '../../tables/tables.ts';

/** What a `FinderCache` gives each ORM that it serves. */
export interface CacheParts {
  readonly options: Omit<FinderCacheOptions, 'clock'>;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
  readonly finder: Member['finder'];
}

/** One ORM with its cache. It puts the parts together, starts them and closes them; each part is given what it needs. */
export class CachedOrm {
  readonly orm: MikroORM;
  readonly telemetry: Telemetry;
  readonly unknownOptions: UnknownOptions;
  readonly database: Database;
  readonly watchlist: Watchlist;
  readonly transactions: Transactions;
  readonly connections: Connections;
  readonly callers: Callers;
  readonly caches: Caches;
  readonly invalidator: Invalidator;
  readonly member: Membership;
  readonly tables: Tables;
  /** Derived functions, by their names in `stats()`. */
  readonly derived = new Map<string, { stats(): DerivedStats }>();
  readonly #dependents: Dependents;

  constructor(orm: MikroORM, { options, clock, telemetry, finder }: CacheParts) {
    const { uniformReserveHook = false, avoidPinning = false, entities = [], ownMappingOptions, ...common } = options;
    const unknownOptions = new UnknownOptions(ownMappingOptions);
    const dialect = dialectOf(orm.driver.getPlatform());
    const defaults = defaultSettings(dialect, common);

    // The database, and what is known of it.
    const client = sqlClientOf(orm);
    const sessions = new Sessions(dialect.syntax, client.databaseName(), () => this.callers.review());
    const catalog = new Catalog({
      clock,
      reader: dialect.catalog,
      lifetime: () => this.#dependents.catalogLifetime,
      changed: () => this.caches.catalogChanged(),
    });
    const database = new Database({
      clock,
      dialect,
      client,
      catalog,
      pool: sessions,
      avoidPinning,
      strayed: () => this.caches.drop(),
      report: (error) => telemetry.report(error),
    });

    // What is held in memory, and the way from a commit to it.
    const caches = new Caches((store, configured) =>
      versionsIn(store, database, {
        failed: (error) => this.tables.storeFailed(configured, error),
        pushed: (tables) => telemetry.emit('invalidate', { tables: tables && [...tables], cause: 'push' }),
      }),
    );
    const watchlist = new Watchlist(catalog, countedTablesIn(orm));
    const dependents = new Dependents(watchlist, sessions, defaults);
    const tell: InvalidatorParts['tell'] = (news) => this.member.tell(news);
    const invalidator = new Invalidator({ caches, catalog, watchlist, dependents, telemetry, tell });
    const transactions = followWrites(database, {
      sessions,
      watchlist,
      committed: (writes, outcome) => invalidator.committed(writes, outcome),
      contradicted: (tables) => caches.expire(tables),
      horizon: () => dependents.longestLife,
    });
    this.member = new Membership({
      orm,
      database,
      dependents,
      finder,
      caches: (meta) => this.tables.get(meta.class) !== undefined,
      hear: (news) => invalidator.hear(news),
    });

    // Who reads, and what.
    const connections = new Connections(database, { uniformHook: uniformReserveHook });
    const callers = new Callers({ orm, caches, connections, transactions });
    this.tables = new Tables(
      { orm, database, unknownOptions, telemetry, callers, invalidator, dependents },
      entities,
      defaults,
    );

    this.orm = orm;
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

  /** False until the ORM has discovered its entities, which one that fails to start never does. */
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
    this.watchlist.start(mappedReferences(metadata));
  }

  /** Follows the writes to a derived function's tables, here and in the other ORMs on this database. */
  addDerived(name: string, dependent: Dependent & { stats(): DerivedStats }): void {
    let free = name;
    for (let i = 2; this.derived.has(free); i++) free = `${name} ${i}`;
    this.derived.set(free, dependent);
    this.#dependents.add(dependent);
    this.member.join();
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
