import type { EntityMetadata, EntityProperty } from '@mikro-orm/core';
import { FinderCacheError } from '../base/errors.ts';
import type { RandomSampler } from '../base/random-sampler.ts';
import { comparableName } from '../base/sql-types.ts';
import type { Dialect } from '../database/dialects/dialect.ts';
import type { VersionStore } from '../freshness/store.ts';
import { memoryStore } from '../freshness/stores/memory.ts';
import { postgresStore } from '../freshness/stores/postgres.ts';
import { inheritanceOf } from '../mikro-orm/compat.ts';
import { pivotSidesOf } from '../mikro-orm/mappings.ts';
import { allMetadata, storageEntitiesOf } from '../mikro-orm/metadata.ts';
import type { CachedTableHost } from './cached-table.ts';
import { CachedTable } from './cached-table.ts';
import { configuredEntities, declarationFor } from './declarations.ts';
import type { DependencyRegistry } from './invalidation/dependency-registry.ts';
import type { CacheSettings, CommonOptions, DeclaredEntity, TableOptions } from './options/options.ts';
import { checkTableOptions, DEFAULT_SETTINGS } from './options/options.ts';
import { linkRelatedTables } from './related-tables.ts';

interface TableRegistryHost extends CachedTableHost {
  readonly dependents: DependencyRegistry;
}

/** The settings that every table starts from: the cache's options on top of the built-in defaults. */
export function defaultSettings({ syntax }: Dialect, options: CommonOptions): CacheSettings {
  const store = syntax === 'postgres' ? postgresStore() : memoryStore();
  // The cache's own `enabled` switches the whole cache, so the tables do not inherit it.
  return { ...DEFAULT_SETTINGS, store, ...options, enabled: true };
}

/** Creates and holds the cached tables of one ORM, as the ORM discovers their entities. */
export class TableRegistry {
  readonly defaults: CacheSettings;
  /** The sampler of the table that is verified most often. It stands in for a read whose tables are not known yet. */
  sampler: RandomSampler | undefined = undefined;
  readonly #byClass = new Map<unknown, CachedTable>();
  readonly #pivots = new Map<unknown, CachedTable>();
  #byName = new Map<string, CachedTable>();
  #anyName: RegExp | undefined = undefined;
  readonly #host: TableRegistryHost;
  readonly #declared: readonly DeclaredEntity[];

  /** `declared` is the cache's `entities` option. */
  constructor(host: TableRegistryHost, declared: readonly DeclaredEntity[], defaults: CacheSettings) {
    this.defaults = defaults;
    this.#host = host;
    this.#declared = declared;
  }

  get declared(): CachedTable[] {
    return [...this.#byClass.values()];
  }

  /** The declared tables, and the pivot tables that are cached with them. */
  get all(): CachedTable[] {
    return [...this.declared, ...this.#pivots.values()];
  }

  get(entityClass: unknown): CachedTable | undefined {
    return this.#byClass.get(entityClass);
  }

  /** Finds a pivot table that was not declared, but is cached because both sides of its many-to-many are. */
  pivot(entityClass: unknown): CachedTable | undefined {
    return this.#pivots.get(entityClass);
  }

  /** Finds a cached table by its name in the database, ignoring schema and case. */
  storedIn(name: string): CachedTable | undefined {
    return this.#byName.get(comparableName(name));
  }

  /** A quick test: false means that the SQL names no cached table, and true that it may. */
  mentionedIn(sql: string): boolean {
    return !!this.#anyName?.test(sql);
  }

  /** The cache's defaults, overridden by `options`. Throws if the store does not suit the database. */
  settingsFor(entity: string, options: CommonOptions): CacheSettings {
    const settings = { ...this.defaults, ...options };
    if (settings.store.name !== 'postgres' || this.#host.database.dialect.syntax === 'postgres') return settings;
    const message = 'postgresStore() needs PostgreSQL. Use redisStore() or memoryStore().';
    throw new FinderCacheError('INVALID_OPTION', message, { entity, value: 'store' });
  }

  /** Adds the declared entities that the ORM has discovered since the last call. */
  discover({ starting }: { starting: boolean }): void {
    const { orm, readMemo } = this.#host;
    readMemo.clear();
    const configured = configuredEntities(orm, this.#declared, { starting });
    for (const meta of allMetadata(orm)) {
      const own = declarationFor(meta)?.options;
      const given = configured.get(meta);
      const hasRows = !meta.embeddable && (!meta.abstract || inheritanceOf(meta));
      if ((own || given) && hasRows && this.get(meta.class)?.meta !== meta) this.#add(meta, { ...own, ...given });
    }
    for (const table of this.#byClass.values()) for (const prop of table.meta.relations) this.#addPivot(table, prop);
    linkRelatedTables(orm, this.all);
    this.sampler = this.all.flatMap(({ sampler }) => sampler ?? []).sort((a, b) => b.share - a.share)[0];
    // Where several entities share a table, its name leads to the one that was discovered first.
    this.#byName = new Map(
      this.all.toReversed().map((table) => [comparableName(storageEntitiesOf(table.meta)[0].tableName), table]),
    );
    // Only a name's first run of word characters is matched, as the rest may be escaped inside quotes.
    this.#anyName = new RegExp([...this.#byName.keys()].map((name) => /\w+/.exec(name)?.[0] ?? '').join('|'), 'i');
  }

  storeFailed(store: VersionStore, error: FinderCacheError): void {
    for (const { settings, monitor } of this.all) if (settings.store === store) monitor.lastError = error;
    this.#host.telemetry.report(error);
  }

  #add(meta: EntityMetadata, given: TableOptions): void {
    const options = checkTableOptions('new FinderCache()', given, meta.className);
    this.#put(this.#byClass, new CachedTable(this.#host, meta, options, this.settingsFor(meta.className, options)));
  }

  /** Caches the pivot of a many-to-many between two cached tables, with the owner's store and the stricter limits. */
  #addPivot(owner: CachedTable, prop: EntityProperty): void {
    const pivot = prop.owner ? pivotSidesOf(this.#host.orm, prop)?.pivot : undefined;
    const target = pivot && this.get(prop.targetMeta?.class);
    if (!pivot || !target || this.get(pivot.class) || this.pivot(pivot.class)?.meta === pivot) return;
    if ([owner, target].some(({ rowsMode, settings }) => rowsMode || !settings.entityManager || !settings.enabled))
      return;
    // The user has not declared the pivot, so it is no error if it cannot be cached.
    if (pivot.primaryKeys.length === 0 || this.#host.unknownOptions.bypassForEntity(pivot)) return;
    const settings = { ...owner.settings };
    for (const name of ['ttl', 'expiresIn', 'staleIfError', 'maxRows'] as const) {
      settings[name] = Math.min(owner.settings[name], target.settings[name]);
    }
    settings.shadow ||= target.settings.shadow;
    settings.verify = Math.max(settings.verify, target.settings.verify);
    for (const side of [owner, target]) side.pivots.add(pivot);
    this.#put(this.#pivots, new CachedTable(this.#host, pivot, {}, settings));
  }

  #put(tables: Map<unknown, CachedTable>, table: CachedTable): void {
    const { dependents } = this.#host;
    const replaced = tables.get(table.meta.class);
    if (replaced) dependents.delete(replaced);
    tables.set(table.meta.class, table);
    dependents.add(table);
  }
}
