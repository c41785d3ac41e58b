import type { MikroORM } from '@mikro-orm/core';
import type { Clock } from '../base/clock.ts';
import { FinderCacheError } from '../base/errors.ts';
import type { Telemetry } from '../base/telemetry.ts';
import { Caches } from '../context/caches.ts';
import { Callers } from '../context/callers.ts';
import { Connections } from '../context/connections.ts';
import type { Member } from '../context/process.ts';
import { Catalog } from '../database/catalog/catalog.ts';
import { Database } from '../database/database.ts';
import type { VersionStore } from '../freshness/store.ts';
import type { Dependent } from '../invalidation/dependents.ts';
import { Dependents } from '../invalidation/dependents.ts';
import { Invalidator } from '../invalidation/invalidator.ts';
import { Membership } from '../invalidation/peers.ts';
import { inheritanceOf } from '../mikro-orm/compat.ts';
import { mappedReferences } from '../mikro-orm/foreign-keys.ts';
import { UnknownOptions } from '../mikro-orm/mappings.ts';
import { allMetadata, metadataFor, tableNamesOf } from '../mikro-orm/metadata.ts';
import { dialectOf, sqlClientOf } from '../mikro-orm/sql-client.ts';
import {
  type CommonOptions,
  checkTableOptions,
  DEFAULTS,
  type DeclaredEntity,
  type FinderCacheOptions,
  type Settings,
} from '../options/options.ts';
import { memoryStore } from '../stores/memory.ts';
import { versionsIn } from '../stores/open.ts';
import { postgresStore } from '../stores/postgres.ts';
import { CachedTable } from '../tables/cached-table.ts';
import { configuredIn, declarationFor } from '../tables/declarations.ts';
import { followWrites } from '../writes/follow.ts';
import { Sessions } from '../writes/sessions.ts';
import type { Transactions } from '../writes/transactions.ts';
import { Watchlist } from '../writes/watchlist.ts';
import { notRegistered } from './registry.ts';

/** One cache attached to one ORM: its tables, their caches, and what the ORM is doing. */
export class Binding {
  readonly caches: Caches;
  readonly watchlist: Watchlist;
  readonly dependents: Dependents;
  readonly invalidator: Invalidator;
  readonly orm: MikroORM;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
  readonly database: Database;
  readonly transactions: Transactions;
  readonly callers: Callers;
  readonly connections: Connections;
  readonly unknownOptions: UnknownOptions;
  readonly member: Membership;
  /** By entity class. */
  readonly tables = new Map<unknown, CachedTable>();
  readonly defaults: Settings;
  readonly #declared: readonly DeclaredEntity[];

  constructor(
    orm: MikroORM,
    given: Omit<FinderCacheOptions, 'clock'>,
    clock: Clock,
    telemetry: Telemetry,
    finder: Member['finder'],
  ) {
    const { uniformReserveHook = false, entities = [], ownMappingOptions, ...options } = given;
    this.#declared = entities;
    this.unknownOptions = new UnknownOptions(ownMappingOptions);
    this.orm = orm;
    this.clock = clock;
    this.telemetry = telemetry;
    const dialect = dialectOf(orm.driver.getPlatform());
    const client = sqlClientOf(orm);
    const sessions = new Sessions(dialect.syntax, client.databaseName(), () => this.callers.review());
    const catalog = new Catalog({
      clock,
      reader: dialect.catalog,
      lifetime: () => this.dependents.catalogLifetime,
      changed: () => this.caches.catalogChanged(),
    });
    this.database = new Database({
      clock,
      dialect,
      client,
      catalog,
      pool: sessions,
      strayed: () => this.caches.drop(),
      report: (error) => telemetry.report(error),
    });
    const store = this.database.dialect.syntax === 'postgres' ? postgresStore() : memoryStore();
    // The cache's own `enabled` is a switch, not a default for its tables.
    this.defaults = { ...DEFAULTS, store, ...options, enabled: true };
    const { database } = this;
    const watchlist = new Watchlist(catalog);
    const dependents = new Dependents(watchlist, sessions, this.defaults);
    const caches = new Caches((store, configured) =>
      versionsIn(store, database, {
        failed: (error) => this.storeFailed(configured, error),
        pushed: (tables) => telemetry.emit('invalidate', { tables: tables && [...tables], cause: 'push' }),
      }),
    );
    const invalidator = new Invalidator({
      caches,
      catalog,
      watchlist,
      dependents,
      telemetry,
      tell: (news) => this.member.tell(news),
    });
    this.watchlist = watchlist;
    this.dependents = dependents;
    this.caches = caches;
    this.invalidator = invalidator;
    this.member = new Membership({
      orm,
      database,
      dependents,
      finder,
      caches: (meta) => this.tables.has(meta.class),
      hear: (news) => invalidator.hear(news),
    });
    this.transactions = followWrites(database, {
      sessions,
      watchlist,
      committed: (writes, outcome) => invalidator.committed(writes, outcome),
      contradicted: (tables) => caches.expire(tables),
      horizon: () => dependents.longestLife,
    });
    const connections = new Connections(database, { uniformHook: uniformReserveHook });
    this.callers = new Callers({ orm, caches, connections, transactions: this.transactions });
    this.connections = connections;
  }

  addDependent(dependent: Dependent): void {
    this.dependents.add(dependent);
    this.member.join();
  }

  /** The cache's defaults with `options` over them. */
  settingsFor(entity: string, options: CommonOptions): Settings {
    const settings = { ...this.defaults, ...options };
    if (settings.store.name !== 'postgres' || this.database.dialect.syntax === 'postgres') return settings;
    const message = 'postgresStore() needs PostgreSQL. Use redisStore() or memoryStore().';
    throw new FinderCacheError('INVALID_OPTION', message, { entity, value: 'store' });
  }

  /** Takes up the declared entities that the ORM has discovered since the last call. */
  discover(): void {
    const metadata = allMetadata(this.orm);
    const configured = configuredIn(this.orm, this.#declared, { starting: !this.watchlist.started });
    for (const meta of metadata) {
      this.callers.hasFilters ||= Object.keys({ ...this.orm.config.get('filters'), ...meta.filters }).length > 0;
      const [own, given] = [declarationFor(meta)?.options, configured.get(meta)];
      if (!(own ?? given) || meta.embeddable || (meta.abstract && !inheritanceOf(meta))) continue;
      if (this.tables.get(meta.class)?.meta === meta) continue;
      const options = checkTableOptions('new FinderCache()', { ...own, ...given }, meta.className);
      const table = new CachedTable(this, meta, options, this.settingsFor(meta.className, options));
      const replaced = this.tables.get(meta.class);
      if (replaced) this.dependents.delete(replaced);
      this.tables.set(meta.class, table);
      this.dependents.add(table);
    }
    this.watchlist.start(mappedReferences(metadata));
  }

  /** The watched tables that hold an entity: a cached one, or one that a cached one depends on. */
  watchedNames(entity: unknown): string[] {
    const names = tableNamesOf(metadataFor(this.orm, entity, 'invalidate()'));
    if (!names.some((name) => this.watchlist.names.has(name))) throw notRegistered(entity, 'This ORM does not cache');
    return names;
  }

  storeFailed(store: VersionStore, error: FinderCacheError): void {
    for (const table of this.tables.values()) if (table.settings.store === store) table.monitor.lastError = error;
    this.telemetry.report(error);
  }

  async close(): Promise<void> {
    if (this.database.closed) return;
    const closing = [this.database.close(), this.caches.close()];
    this.callers.review();
    for (const table of this.tables.values()) table.forgetDescriptions();
    await Promise.all(closing);
  }

  reopen(): void {
    this.database.reopen();
    this.caches.reopen();
    this.callers.review();
  }
}
