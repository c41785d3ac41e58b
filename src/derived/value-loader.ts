import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import type { Codecs } from '../base/column-types/field.ts';
import { SharedWork } from '../base/patience.ts';
import type { Query, TableName } from '../base/sql.ts';
import { Borrower, GaveWay } from '../database/borrower.ts';
import type { Database } from '../database/database.ts';
import type { Description } from '../database/dialects/dialect.ts';
import { failureOf } from '../database/dialects/failures.ts';
import type { Shape } from '../database/postgres/shapes.ts';
import { Reshaped, StateQuery } from '../database/postgres/state-query.ts';
import { refusalOf, restsOnCatalog } from '../database/refusal.ts';
import type { Changes } from '../freshness/changes.ts';
import { joint } from '../freshness/checks.ts';
import { Keeper } from '../freshness/keeper.ts';
import type { Loaded, Loader } from '../freshness/loader.ts';
import { Fingerprints } from '../freshness/stores/fingerprint.ts';
import type { Versions } from '../freshness/versions.ts';
import { storageOf } from '../mikro-orm/metadata.ts';
import { tablesIn, withNamedTables } from '../mikro-orm/table-names.ts';
import { Columns } from '../tables/columns.ts';
import type { Settings } from '../tables/options/options.ts';
import type { Frozen } from './freeze.ts';
import type { Call, KeyedCall } from './keys.ts';
import type { FunctionPlan } from './plan.ts';
import type { Computed, Sized } from './values.ts';
import { ANY_OWNER, Values } from './values.ts';

/** For the entities whose keys are compared in memory. */
type CodecsByEntity = ReadonlyMap<EntityMetadata, Codecs>;

export type Compute<V> = (em: EntityManager, calls: readonly Call[], codecs?: CodecsByEntity) => Promise<Sized<V>[]>;

/** The values that one version vouches for. */
export interface VersionedValues<V> {
  readonly values: Values<V>;
  readonly codecs: CodecsByEntity;
  /** Set if each value is computed with a fingerprint, which can keep it past a `ttl`. */
  readonly shapes: readonly Shape[] | undefined;
  readonly refusal: Bypass | undefined;
}

export interface ValueLoaderParts<V> {
  readonly plan: FunctionPlan;
  readonly settings: Settings;
  readonly capacity: number;
  readonly compute: Compute<V>;
  readonly database: Database;
  readonly versions: Versions;
}

/** Makes room for one derived function's values in one context, and computes them as they are asked for. */
export class ValueLoader<V> implements Loader<VersionedValues<V>> {
  readonly tables: readonly TableName[];
  readonly keeper: Keeper<VersionedValues<V>, ValueLoader<V>>;
  readonly #parts: ValueLoaderParts<V>;
  readonly #schema: string | undefined;
  readonly #described = new Map<EntityMetadata, Description>();
  #restsOnCatalog = false;

  constructor(parts: ValueLoaderParts<V>, schema: string | undefined) {
    const { plan, versions, settings } = parts;
    this.#parts = parts;
    this.#schema = schema;
    this.tables = withNamedTables(tablesIn(plan.orm, plan.sources, schema), plan.expressions, schema);
    this.keeper = new Keeper(versions, settings, this);
  }

  /** Runs once per `ttl` on a store of fingerprints, and once per version on the others. */
  load(token: string | undefined, signal: AbortSignal): Promise<Loaded<VersionedValues<V>>> {
    const { database, versions, plan, capacity } = this.#parts;
    return database.shared(async () => {
      const { codecs, description, refusal } = await this.#describe(new Borrower(database, signal).query);
      const fingerprinted = Fingerprints.of(versions.session) && plan.keepsByFingerprint;
      const shapes = fingerprinted && description.small && !refusal ? description.shapes : undefined;
      const kept = shapes && this.keeper.loaded ? await this.#stillCurrent(signal) : undefined;
      return { value: { values: kept ?? new Values(capacity), codecs, shapes, refusal }, version: token };
    });
  }

  catalogChanged(): boolean {
    return this.#restsOnCatalog;
  }

  narrow({ values, codecs }: VersionedValues<V>, changes: Changes): boolean {
    const { plan } = this.#parts;
    const owners = new Set([ANY_OWNER]);
    for (const table of plan.sourceNames.filter((name) => changes.has(name))) {
      const scopes = plan.owners.filter((scope) => scope.table === table);
      const found = scopes.map((scope) => scope.ofRows(changes.get(table), codecs.get(scope.meta) as Codecs));
      if (scopes.length === 0 || found.includes(undefined)) return false;
      for (const owner of found.flat()) owners.add(owner as string);
    }
    for (const owner of owners) values.deleteOwnedBy(owner);
    return true;
  }

  /** The values for calls, each computed once however many ask, and those that are missing together. `em` is the computation's own. */
  valuesFor(current: VersionedValues<V>, calls: readonly KeyedCall[], em: EntityManager): Promise<Frozen<V>[]> {
    const { plan, database } = this.#parts;
    const held = calls.map(({ key }) => current.values.get(key));
    for (const entry of held) entry?.work?.join(em);
    const missing = calls.filter((_, i) => !held[i]);
    const attemptIn = (own: EntityManager) => () => database.unlessStrayed(() => this.#compute(current, missing, own));
    const shared = missing.length > 0 ? new SharedWork(database.clock, attemptIn(em)) : undefined;
    const join = (own: EntityManager) => shared?.join(attemptIn(own));
    const startedAt = database.clock.now();
    const started = missing.map((call, i) => {
      const owners = plan.owners.flatMap((scope) => scope.ofCall(call, current.codecs.get(scope.meta) as Codecs));
      const result = (shared as SharedWork<Computed<V>[]>).result.then((all) => all[i]);
      return current.values.start(call.key, owners, startedAt, { result, join });
    });
    let next = 0;
    return Promise.all(held.map((entry) => (entry ?? started[next++]).result));
  }

  /** The values held so far, less those that were computed under another fingerprint or too long ago. */
  async #stillCurrent(signal: AbortSignal): Promise<Values<V> | undefined> {
    const { versions, settings } = this.#parts;
    const version = await versions.read(this.tables, { wanted: true, signal });
    const values = version !== undefined && this.keeper.loaded ? this.keeper.value?.values : undefined;
    const oldest = versions.clock.now() + settings.ttl - settings.expiresIn;
    values?.keepOnly(({ computed, startedAt }) => computed?.version === version && startedAt >= oldest);
    return values;
  }

  async #compute(
    { shapes, codecs }: VersionedValues<V>,
    calls: readonly Call[],
    em: EntityManager,
  ): Promise<Computed<V>[]> {
    const { database, versions, compute } = this.#parts;
    const fingerprints = shapes && Fingerprints.of(versions.session);
    const stamped = (all: readonly Sized<V>[], version?: string) => all.map((one) => ({ ...one, version }));
    const plainly = async () => stamped(await compute(em, calls, codecs));
    if (!shapes || !fingerprints) return plainly();
    let computing = false;
    try {
      // In one state of the database, as an insert and a delete bring an old fingerprint back.
      return await new Borrower(database).inTransaction(async (transaction, query) => {
        const state = await new StateQuery(database, shapes, { fingerprints: true }).ask(query);
        computing = true;
        em.setTransactionContext(transaction);
        const computed = await compute(em, calls, codecs).finally(() => em.resetTransactionContext());
        return stamped(computed, joint(fingerprints.saw(shapes, state.versions)));
      });
    } catch (error) {
      // Without a fingerprint, the value lasts one `ttl`. It then waits for locks as the function itself would.
      const failure = failureOf(database.dialect.syntax, error);
      const avoidable = [Reshaped, GaveWay, Bypass].some((kind) => error instanceof kind) || failure === 'contended';
      if (avoidable || (!computing && failure === 'refused')) return plainly();
      throw error;
    }
  }

  async #describe(query: Query) {
    const { plan, database } = this.#parts;
    const { dialect } = database;
    const codecs = new Map<EntityMetadata, Codecs>();
    let description!: Description;
    this.#restsOnCatalog = false;
    for (const meta of plan.compared.length > 0 ? plan.compared : [plan.sources[0]]) {
      const own = tablesIn(plan.orm, storageOf(meta), this.#schema);
      description = await dialect.describe(query, own, this.tables, this.#described.get(meta));
      this.#described.set(meta, description);
      codecs.set(meta, new Columns(meta, dialect, description).codecs());
    }
    const refusal = await refusalOf(database, query, description, this.tables, plan.expressions);
    this.#restsOnCatalog = restsOnCatalog(description, plan.expressions);
    return { codecs, description, refusal };
  }
}
