import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { Bypass, TOO_SLOW } from '../base/bypass.ts';
import { SharedWork } from '../base/patience.ts';
import type { Query } from '../base/sql.ts';
import { Borrower, GaveWay } from '../database/borrower.ts';
import type { Description } from '../database/dialects/dialect.ts';
import { failureOf } from '../database/dialects/failures.ts';
import type { Shape } from '../database/postgres/shapes.ts';
import { Reshaped, StateQuery } from '../database/postgres/state-query.ts';
import { refusalOf, restsOnCatalog } from '../database/refusal.ts';
import type { Changes } from '../freshness/changes.ts';
import { joint } from '../freshness/checks.ts';
import { type Loaded, Versioned } from '../freshness/versioned.ts';
import type { Versions } from '../freshness/versions.ts';
import type { Codecs } from '../keys/field.ts';
import { storageOf } from '../mikro-orm/metadata.ts';
import { tablesIn, withNamedTables } from '../mikro-orm/table-names.ts';
import { Fingerprints } from '../stores/fingerprint.ts';
import { Columns } from '../tables/columns.ts';
import type { CachedFunction } from './cached-function.ts';
import type { Frozen } from './freeze.ts';
import type { Call, CallKey } from './keys.ts';
import { ANY_OWNER, type Computed, Values } from './values.ts';

/** The values that one version vouches for. */
export interface Generation<V> {
  readonly values: Values<V>;
  /** For the entities whose keys are compared here. */
  readonly codecs: ReadonlyMap<EntityMetadata, Codecs>;
  /** Set if each value is computed with a fingerprint, which can keep it past a `ttl`. */
  readonly shapes: readonly Shape[] | undefined;
  readonly refusal: Bypass | undefined;
}

/** One derived function's values in one context, kept fresh by the protocol that tables use. */
export class Shelf<V> {
  readonly slot: Versioned<Generation<V>>;
  readonly #source: CachedFunction<V>;
  readonly #versions: Versions;
  readonly #schema: string | undefined;
  readonly #described = new Map<EntityMetadata, Description>();
  #restsOnCatalog = false;
  #disposed = false;

  constructor(source: CachedFunction<V>, schema: string | undefined, versions: Versions) {
    this.#source = source;
    this.#schema = schema;
    this.#versions = versions;
    const mapped = tablesIn(source.binding.orm, source.tables, schema);
    this.slot = new Versioned(versions, source.settings, {
      tables: withNamedTables(mapped, source.expressions, schema),
      load: (token, signal) => source.binding.database.shared(() => this.#open(token, signal)),
      narrow: (generation, changes) => this.#narrow(generation, changes),
    });
  }

  async generation(): Promise<Generation<V> | Bypass> {
    const generation = await this.slot
      .get()
      .catch((error) => (error instanceof Bypass ? error : Promise.reject(error)));
    // Nothing expires a shelf that has been let go.
    if (this.#disposed) this.slot.drop();
    return generation ?? TOO_SLOW;
  }

  /** The value for a call, computed once however many ask. `em` is the computation's own. */
  valueFor(generation: Generation<V>, key: CallKey, call: Call, em: EntityManager): Promise<Frozen<V>> {
    const { scopes, binding } = this.#source;
    const compute = () => binding.database.unlessStrayed(() => this.#compute(generation, call, em));
    const held = generation.values.get(key);
    held?.work?.join(compute);
    if (held) return held.result;
    const owners = scopes.flatMap((scope) => scope.ofCall(call, generation.codecs.get(scope.meta) as Codecs));
    return generation.values.start(key, owners, binding.clock.now(), new SharedWork(binding.clock, compute)).result;
  }

  catalogChanged(): void {
    if (this.#restsOnCatalog) this.slot.expire();
  }

  dispose(): void {
    this.#disposed = true;
    this.slot.dispose();
  }

  async #compute({ shapes, codecs }: Generation<V>, call: Call, em: EntityManager): Promise<Computed<V>> {
    const source = this.#source;
    const { binding } = source;
    const fingerprints = shapes && Fingerprints.of(this.#versions.session);
    const plainly = async () => ({ ...(await source.compute(em, call, codecs)), version: undefined });
    if (!shapes || !fingerprints) return plainly();
    let computing = false;
    // In one database snapshot, as an insert and a delete bring an old fingerprint back.
    const inTransaction = async (transaction: object, query: Query) => {
      const { versions } = await new StateQuery(binding.database, shapes, { fingerprints: true }).ask(query);
      computing = true;
      em.setTransactionContext(transaction);
      const computed = await source.compute(em, call, codecs).finally(() => em.resetTransactionContext());
      return { ...computed, version: joint(fingerprints.saw(shapes, versions)) };
    };
    try {
      return await new Borrower(binding.database).inTransaction(inTransaction);
    } catch (error) {
      // Without a fingerprint, the value lasts one `ttl`. It then waits for locks as the function itself would.
      const failure = failureOf(binding.database.dialect.syntax, error);
      const avoidable = [Reshaped, GaveWay, Bypass].some((kind) => error instanceof kind) || failure === 'contended';
      if (avoidable || (!computing && failure === 'refused')) return plainly();
      throw error;
    }
  }

  async #describe(query: Query) {
    const { binding, compared, tables, expressions } = this.#source;
    const codecs = new Map<EntityMetadata, Codecs>();
    let description!: Description;
    this.#restsOnCatalog = false;
    for (const meta of compared.length > 0 ? compared : [tables[0]]) {
      const own = tablesIn(binding.orm, storageOf(meta), this.#schema);
      description = await binding.database.dialect.describe(query, own, this.slot.tables, this.#described.get(meta));
      this.#described.set(meta, description);
      codecs.set(meta, new Columns(meta, binding.database.dialect, description).codecs());
    }
    const refusal = await refusalOf(binding.database, query, description, this.slot.tables, expressions);
    this.#restsOnCatalog = restsOnCatalog(description, expressions);
    return { codecs, description, refusal };
  }

  /** Runs once per `ttl` on a store of fingerprints, and once per version on the others. */
  async #open(token: string | undefined, signal: AbortSignal): Promise<Loaded<Generation<V>>> {
    const { binding, settings, capacity, scopes, keepsByFingerprint } = this.#source;
    const { codecs, description, refusal } = await this.#describe(new Borrower(binding.database, signal).query);
    const keeps = Fingerprints.of(this.#versions.session) && keepsByFingerprint && scopes.length === 0;
    const shapes = keeps && description.small && !refusal ? description.shapes : undefined;

    const asks = shapes && this.slot.loaded;
    const version = asks ? await this.#versions.read(this.slot.tables, { wanted: true, signal }, false) : undefined;
    const kept = version !== undefined && this.slot.loaded ? this.slot.value?.values : undefined;
    const oldest = binding.clock.now() + settings.ttl - settings.expiresIn;
    kept?.keepOnly(({ computed, startedAt }) => computed?.version === version && startedAt >= oldest);
    return { value: { values: kept ?? new Values(capacity), codecs, shapes, refusal }, version: token };
  }

  #narrow({ values, codecs }: Generation<V>, changes: Changes): boolean {
    const { sourceNames, scopes } = this.#source;
    const owners = new Set([ANY_OWNER]);
    for (const table of sourceNames.filter((name) => changes.has(name))) {
      const own = scopes.filter((scope) => scope.table === table);
      const found = own.map((scope) => scope.ofRows(changes.get(table), codecs.get(scope.meta) as Codecs));
      if (own.length === 0 || found.includes(undefined)) return false;
      for (const owner of found.flat()) owners.add(owner as string);
    }
    for (const owner of owners) values.deleteOwnedBy(owner);
    return true;
  }
}
