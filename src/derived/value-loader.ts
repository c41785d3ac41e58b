import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { HedgedWork } from '../base/bounded-wait.ts';
import { Bypass } from '../base/bypass.ts';
import type { CodecLookup } from '../base/column-types/key-field.ts';
import type { Query, TableName } from '../base/sql-types.ts';
import { ConnectionProvider, LockContentionError } from '../database/connection-provider.ts';
import type { TableDescription } from '../database/dialects/dialect.ts';
import { classifyFailure } from '../database/dialects/failures.ts';
import type { TableShape } from '../database/postgres/table-shape.ts';
import { ShapeChangedError, TableStateQuery } from '../database/postgres/table-state-query.ts';
import type { PrimaryDatabase } from '../database/primary-database.ts';
import { dependsOnCatalog, whyNotShareable } from '../database/shareable-rows.ts';
import { CacheEntry } from '../freshness/cache-entry.ts';
import type { TableChanges } from '../freshness/changes.ts';
import type { EntryLoader, LoadedVersion } from '../freshness/entry-loader.ts';
import { FingerprintReader } from '../freshness/stores/fingerprint-reader.ts';
import { combineVersions } from '../freshness/version-batcher.ts';
import type { VersionTracker } from '../freshness/version-tracker.ts';
import { storageEntitiesOf } from '../mikro-orm/metadata.ts';
import { tablesInSchema, withExpressionTables } from '../mikro-orm/table-names.ts';
import { ColumnCodecs } from '../tables/column-codecs.ts';
import type { CacheSettings } from '../tables/options/options.ts';
import type { FunctionCall, KeyedCall } from './call-keys.ts';
import type { FrozenResult } from './freeze.ts';
import type { FunctionDependencies } from './function-dependencies.ts';
import type { ComputedValue, SizedValue } from './value-cache.ts';
import { ANY_OWNER, ValueCache } from './value-cache.ts';

/** The codecs of each entity whose keys are compared in memory. */
type CodecsByEntity = ReadonlyMap<EntityMetadata, CodecLookup>;

export type ComputeValues<V> = (
  em: EntityManager,
  calls: readonly FunctionCall[],
  codecs?: CodecsByEntity,
) => Promise<SizedValue<V>[]>;

/** What a derived function's cache entry holds: the values that are current at one version of its tables. */
export interface ValueGeneration<V> {
  readonly values: ValueCache<V>;
  readonly codecs: CodecsByEntity;
  /** Set if each value is computed together with its tables' fingerprint, which lets it be kept past a `ttl`. */
  readonly shapes: readonly TableShape[] | undefined;
  /** Why no value may be shared, if the database's catalog shows a reason. */
  readonly refusal: Bypass | undefined;
}

interface ValueLoaderParts<V> {
  readonly dependencies: FunctionDependencies;
  readonly settings: CacheSettings;
  readonly capacity: number;
  readonly compute: ComputeValues<V>;
  readonly database: PrimaryDatabase;
  readonly versions: VersionTracker;
}

/**
 * Fills one cache entry of a derived function. A load computes nothing: it gives a `ValueCache`, into which `valuesFor`
 * puts each value when it is first asked for.
 */
export class ValueLoader<V> implements EntryLoader<ValueGeneration<V>> {
  readonly tables: readonly TableName[];
  readonly entry: CacheEntry<ValueGeneration<V>, ValueLoader<V>>;
  readonly #parts: ValueLoaderParts<V>;
  readonly #schema: string | undefined;
  readonly #described = new Map<EntityMetadata, TableDescription>();
  #dependsOnCatalog = false;

  constructor(parts: ValueLoaderParts<V>, schema: string | undefined) {
    const { dependencies, versions, settings } = parts;
    this.#parts = parts;
    this.#schema = schema;
    this.tables = withExpressionTables(
      tablesInSchema(dependencies.orm, dependencies.sources, schema),
      dependencies.expressions,
      schema,
    );
    this.entry = new CacheEntry(versions, settings, this);
  }

  /** Starts a new generation: once per `ttl` on a store of fingerprints, and once per version on the others. */
  load(token: string | undefined, signal: AbortSignal): Promise<LoadedVersion<ValueGeneration<V>>> {
    const { database, versions, dependencies, capacity } = this.#parts;
    return database.runShared(async () => {
      const { codecs, description, refusal } = await this.#describe(new ConnectionProvider(database, signal).query);
      const fingerprinted = FingerprintReader.of(versions.session) && dependencies.keepsByFingerprint;
      const shapes = fingerprinted && description.small && !refusal ? description.shapes : undefined;
      const kept = shapes && this.entry.loaded ? await this.#stillCurrent(signal) : undefined;
      return { value: { values: kept ?? new ValueCache(capacity), codecs, shapes, refusal }, version: token };
    });
  }

  catalogChanged(): boolean {
    return this.#dependsOnCatalog;
  }

  /** Removes the values of the owners whose rows a commit changed. Returns false if those owners are unknown. */
  narrow({ values, codecs }: ValueGeneration<V>, changes: TableChanges): boolean {
    const { dependencies } = this.#parts;
    const owners = new Set([ANY_OWNER]);
    for (const table of dependencies.sourceNames.filter((name) => changes.has(name))) {
      const scopes = dependencies.ownerScopes.filter((scope) => scope.table === table);
      const found = scopes.map((scope) =>
        scope.ownersOfRows(changes.get(table)?.owners, codecs.get(scope.meta) as CodecLookup),
      );
      if (scopes.length === 0 || found.includes(undefined)) return false;
      for (const owner of found.flat()) owners.add(owner as string);
    }
    for (const owner of owners) values.deleteOwnedBy(owner);
    return true;
  }

  /**
   * Gives the value of each call. It waits for computations that are already running, and computes all the other
   * missing values together. `em` must be a fork that the computation can have to itself.
   */
  valuesFor(current: ValueGeneration<V>, calls: readonly KeyedCall[], em: EntityManager): Promise<FrozenResult<V>[]> {
    const { dependencies, database } = this.#parts;
    const held = calls.map(({ key }) => current.values.get(key));
    for (const slot of held) slot?.work?.join(em);
    const missing = calls.filter((_, i) => !held[i]);
    const attemptIn = (own: EntityManager) => () =>
      database.guardAgainstStrays(() => this.#compute(current, missing, own));
    const shared = missing.length > 0 ? new HedgedWork(database.clock, attemptIn(em)) : undefined;
    const join = (own: EntityManager) => shared?.join(attemptIn(own));
    const startedAt = database.clock.now();
    const started = missing.map((call, i) => {
      const owners = dependencies.ownerScopes.flatMap((scope) =>
        scope.ownersOfCall(call, current.codecs.get(scope.meta) as CodecLookup),
      );
      const result = (shared as HedgedWork<ComputedValue<V>[]>).result.then((all) => all[i]);
      return current.values.start(call.key, owners, startedAt, { result, join });
    });
    let next = 0;
    return Promise.all(held.map((slot) => (slot ?? started[next++]).result));
  }

  /** Keeps the values that have the current fingerprint, and will not pass `expiresIn` before the next check. */
  async #stillCurrent(signal: AbortSignal): Promise<ValueCache<V> | undefined> {
    const { versions, settings } = this.#parts;
    const version = await versions.read(this.tables, { wanted: true, signal });
    const values = version !== undefined && this.entry.loaded ? this.entry.value?.values : undefined;
    const oldest = versions.clock.now() + settings.ttl - settings.expiresIn;
    values?.keepOnly(({ computed, startedAt }) => computed?.version === version && startedAt >= oldest);
    return values;
  }

  async #compute(
    { shapes, codecs }: ValueGeneration<V>,
    calls: readonly FunctionCall[],
    em: EntityManager,
  ): Promise<ComputedValue<V>[]> {
    const { database, versions, compute } = this.#parts;
    const fingerprints = shapes && FingerprintReader.of(versions.session);
    const stamped = (all: readonly SizedValue<V>[], version?: string) => all.map((one) => ({ ...one, version }));
    const withoutFingerprint = async () => stamped(await compute(em, calls, codecs));
    if (!shapes || !fingerprints) return withoutFingerprint();
    let computing = false;
    try {
      // The fingerprint and the value are read in one transaction, so that both are of one state of the database. Equal
      // fingerprints before and after would not prove that, as an insert and a delete bring an old one back.
      return await new ConnectionProvider(database).inTransaction(async (transaction, query) => {
        const state = await new TableStateQuery(database, shapes, { fingerprints: true }).run(query);
        computing = true;
        em.setTransactionContext(transaction);
        const computed = await compute(em, calls, codecs).finally(() => em.resetTransactionContext());
        return stamped(computed, combineVersions(fingerprints.record(shapes, state.versions)));
      });
    } catch (error) {
      // Compute again outside the transaction, where the function waits for locks as it would uncached. The value then
      // has no fingerprint, and lasts one `ttl`.
      const failure = classifyFailure(database.dialect.syntax, error);
      const avoidable =
        [ShapeChangedError, LockContentionError, Bypass].some((kind) => error instanceof kind) ||
        failure === 'contended';
      if (avoidable || (!computing && failure === 'refused')) return withoutFingerprint();
      throw error;
    }
  }

  /** Reads the catalog, for the codecs of the compared entities and for any reason why values cannot be shared. */
  async #describe(query: Query) {
    const { dependencies, database } = this.#parts;
    const { dialect } = database;
    const codecs = new Map<EntityMetadata, CodecLookup>();
    let description!: TableDescription;
    this.#dependsOnCatalog = false;
    for (const meta of dependencies.comparedEntities.length > 0
      ? dependencies.comparedEntities
      : [dependencies.sources[0]]) {
      const own = tablesInSchema(dependencies.orm, storageEntitiesOf(meta), this.#schema);
      description = await dialect.describe(query, own, this.tables, this.#described.get(meta));
      this.#described.set(meta, description);
      codecs.set(meta, new ColumnCodecs(meta, dialect, description).codecs());
    }
    const refusal = await whyNotShareable(database, query, description, this.tables, dependencies.expressions);
    this.#dependsOnCatalog = dependsOnCatalog(description, dependencies.expressions);
    return { codecs, description, refusal };
  }
}
