import type { MikroORM } from '@mikro-orm/core';
import type { Clock } from '../base/clock.ts';
import { FinderCacheError } from '../base/errors.ts';
import type { Telemetry } from '../base/telemetry.ts';
import { CacheSet } from '../context/cache-set.ts';
import { Connections } from '../context/connections.ts';
import type { Member, Scope } from '../context/process.ts';
import { currentScope } from '../context/scopes.ts';
import { Catalog } from '../database/catalog/catalog.ts';
import { Database } from '../database/database.ts';
import type { Changes } from '../freshness/changes.ts';
import type { VersionStore } from '../freshness/store.ts';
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
import { postgresStore } from '../stores/postgres.ts';
import { CachedTable } from '../tables/cached-table.ts';
import { configuredIn, declarationFor } from '../tables/declarations.ts';
import { followWrites } from '../writes/follow.ts';
import { Sessions } from '../writes/sessions.ts';
import type { Transactions } from '../writes/transactions.ts';
import { Watchlist } from '../writes/watchlist.ts';
import { notRegistered } from './registry.ts';

/** With a shorter `ttl`, the catalog is still asked only this often. */
const MIN_CATALOG_MS = 1000;

/** Something whose tables are watched, and their changes published. */
export interface Dependent {
  readonly settings: Settings;
  readonly sourceNames: readonly string[];
}

/** One cache attached to one ORM: its tables, their caches, and what the ORM is doing. */
export class Binding {
  /**
   * True while every caller outside a scope gets the same answer: no schema, session context or filter was ever
   * set on an EntityManager, and no open transaction sees other rows. A lookup then skips finding its caller.
   */
  uniform = true;
  filtersAdded = false;
  /** Whether any filter is declared, on or off. */
  hasFilters = false;
  main: CacheSet;
  watchlist: Watchlist | undefined = undefined;
  readonly orm: MikroORM;
  readonly clock: Clock;
  readonly telemetry: Telemetry;
  readonly database: Database;
  readonly transactions: Transactions;
  readonly connections: Connections;
  readonly unknownOptions: UnknownOptions;
  readonly member: Membership;
  /** By entity class. */
  readonly tables = new Map<unknown, CachedTable>();
  readonly defaults: Settings;
  /** Derived values. */
  readonly #derived = new Set<Dependent>();
  readonly #declared: readonly DeclaredEntity[];
  #catalogLifetime = Infinity;
  #enabled = true;
  #contextSet = false;
  readonly #testRealms = new Set<CacheSet>();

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
    const sessions = new Sessions(dialect.syntax, client.databaseName(), () => this.#review());
    const catalog = new Catalog({
      clock,
      reader: dialect.catalog,
      lifetime: () => this.#catalogLifetime,
      changed: () => {
        for (const realm of this.realms) realm.catalogChanged();
      },
    });
    this.database = new Database({
      clock,
      dialect,
      client,
      catalog,
      pool: sessions,
      strayed: () => this.expireHere(undefined, true),
      report: (error) => telemetry.report(error),
    });
    const store = this.database.dialect.syntax === 'postgres' ? postgresStore() : memoryStore();
    // The cache's own `enabled` is a switch, not a default for its tables.
    this.defaults = { ...DEFAULTS, store, ...options, enabled: true };
    this.member = new Membership(this, finder);
    this.main = new CacheSet(this);
    this.transactions = followWrites(this, sessions);
    this.connections = new Connections(this, uniformReserveHook || this.database.dialect.syntax === 'sqlite');
    this.#review();
  }

  get enabled(): boolean {
    return this.#enabled;
  }

  set enabled(enabled: boolean) {
    this.#enabled = enabled;
    this.#review();
  }

  get dependents(): Dependent[] {
    return [...this.tables.values(), ...this.#derived];
  }

  get realms(): CacheSet[] {
    return [this.main, ...this.#testRealms];
  }

  addDependent(dependent: Dependent): void {
    this.#derived.add(dependent);
    this.#trustCatalogFor(dependent);
    this.watch(dependent.sourceNames);
    this.member.join();
  }

  /** Follows the writes to these tables from now on. */
  watch(names: readonly string[]): void {
    const unwatched = names.filter((name) => !this.watchlist?.names.has(name));
    for (const name of unwatched) this.watchlist?.watch(name);
    this.transactions.assumeWritten(unwatched);
    // They may all be another ORM's.
    if (unwatched.length > 0 && this.#catalogLifetime === Infinity) this.#trustCatalogFor({ settings: this.defaults });
  }

  /** The cache's defaults with `options` over them. */
  settingsFor(entity: string, options: CommonOptions): Settings {
    const settings = { ...this.defaults, ...options };
    if (settings.store.name !== 'postgres' || this.database.dialect.syntax === 'postgres') return settings;
    const message = 'postgresStore() needs PostgreSQL. Use redisStore() or memoryStore().';
    throw new FinderCacheError('INVALID_OPTION', message, { entity, value: 'store' });
  }

  contextSet(): void {
    this.#contextSet = true;
    this.#review();
  }

  filterAdded(): void {
    this.filtersAdded = true;
    this.hasFilters = true;
    this.#review();
  }

  /** Takes up the declared entities that the ORM has discovered since the last call. */
  discover(): void {
    const metadata = allMetadata(this.orm);
    const configured = configuredIn(this.orm, this.#declared, { starting: !this.watchlist });
    const watchlist = new Watchlist(mappedReferences(metadata), this.database.catalog);
    for (const name of this.watchlist?.names ?? []) watchlist.watch(name);
    for (const meta of metadata) {
      this.hasFilters ||= Object.keys({ ...this.orm.config.get('filters'), ...meta.filters }).length > 0;
      const [own, given] = [declarationFor(meta)?.options, configured.get(meta)];
      if (!(own ?? given) || meta.embeddable || (meta.abstract && !inheritanceOf(meta))) continue;
      if (this.tables.get(meta.class)?.meta === meta) continue;
      const options = checkTableOptions('new FinderCache()', { ...own, ...given }, meta.className);
      this.tables.set(meta.class, new CachedTable(this, meta, options, this.settingsFor(meta.className, options)));
    }
    for (const dependent of this.dependents) {
      for (const name of dependent.sourceNames) watchlist.watch(name);
      this.#trustCatalogFor(dependent);
    }
    this.watchlist = watchlist;
  }

  /** The caches for code that runs in `scope`; none once the cache or the `testing()` call has ended. */
  realmOf({ testing }: Scope): CacheSet | undefined {
    if (this.database.closed || testing?.ended) return undefined;
    if (!testing) return this.main;
    const held = testing.state.get(this) as { realm: CacheSet; close(): unknown } | undefined;
    if (held && this.#testRealms.has(held.realm)) return held.realm;
    const [polling, memory] = [postgresStore(), memoryStore()];
    const realm = new CacheSet(this, (store) => (store.name === polling.name ? polling : memory));
    const state = { realm, close: () => this.#testRealms.delete(realm) && realm.close() };
    this.#testRealms.add(realm);
    testing.state.set(this, state);
    return realm;
  }

  /** Drops tables here at once, then in the stores. Resolves to whether every store took the change. */
  async invalidate(tables: readonly string[]): Promise<boolean> {
    this.database.catalog.doubt();
    this.expireHere(tables, true);
    this.telemetry.emit('invalidate', { tables, cause: 'manual' });
    const told = this.member.tell({ written: tables, suspected: [], defines: true, cause: 'manual' });
    const [published] = await Promise.all([this.publish(tables, 'publish'), told]);
    return published;
  }

  /** Tells other processes, through each store that has one of these tables. */
  async publish(tables: readonly string[], how: 'publish' | 'publishSuspicion'): Promise<boolean> {
    if (tables.length === 0 || this.database.closed || currentScope().testing) return true;
    const byStore = new Map<VersionStore, Set<string>>();
    for (const { settings, sourceNames } of this.dependents) {
      for (const name of sourceNames) {
        if (tables.includes(name))
          byStore.set(settings.store, (byStore.get(settings.store) ?? new Set<string>()).add(name));
      }
    }
    const sent = await Promise.all([...byStore].map(([store, names]) => this.main.versions(store)[how]([...names])));
    return !sent.includes(false);
  }

  /** The watched tables that hold an entity: a cached one, or one that a cached one depends on. */
  watchedNames(entity: unknown): string[] {
    const names = tableNamesOf(metadataFor(this.orm, entity, 'invalidate()'));
    if (!names.some((name) => this.watchlist?.names.has(name))) throw notRegistered(entity, 'This ORM does not cache');
    return names;
  }

  expireHere(tables: readonly string[] | undefined, certain: boolean, changes?: Changes): void {
    for (const realm of this.realms) realm.invalidate(tables, certain, changes);
  }

  storeFailed(store: VersionStore, error: FinderCacheError): void {
    for (const table of this.tables.values()) if (table.settings.store === store) table.counters.lastError = error;
    this.telemetry.report(error);
  }

  async close(): Promise<void> {
    if (this.database.closed) return;
    const drained = this.database.close();
    this.#review();
    const { realms } = this;
    this.#testRealms.clear();
    this.main = new CacheSet(this);
    for (const table of this.tables.values()) table.forget();
    await Promise.all([drained, ...realms.map((realm) => realm.close())]);
  }

  reopen(): void {
    this.database.reopen();
    this.#review();
  }

  #trustCatalogFor({ settings: { ttl, expiresIn } }: Pick<Dependent, 'settings'>): void {
    this.#catalogLifetime = Math.max(Math.min(this.#catalogLifetime, ttl, expiresIn), MIN_CATALOG_MS);
  }

  #review(): void {
    const alike = !this.#contextSet && !this.filtersAdded && !this.transactions.sessions.busy;
    this.uniform = this.#enabled && !this.database.closed && alike && !this.connections.hook;
  }
}
