import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { Columns } from '../orm/columns.ts';
import type { Description } from '../orm/dialects/dialect.ts';
import { Bypass } from '../orm/load.ts';
import { storageOf } from '../orm/metadata.ts';
import type { Changes } from '../table/changes.ts';
import type { Codecs } from '../table/contents.ts';
import { type Loaded, Slot } from '../table/slot.ts';
import type { Versions } from '../table/versions.ts';
import type { Frozen } from './freeze.ts';
import type { Call, CallKey } from './keys.ts';
import type { Source } from './source.ts';
import { ANY_OWNER, type Computed, Values } from './values.ts';

/** The values that one version vouches for. */
export interface Generation<V> {
  readonly values: Values<V>;
  /** For the entities whose keys are compared here. */
  readonly codecs: ReadonlyMap<EntityMetadata, Codecs>;
  /** Set if each value is computed with a fingerprint, which can keep it past a `ttl`. */
  readonly fingerprinted: boolean;
  readonly refusal: Bypass | undefined;
}

/** One derived function's values in one context, kept fresh by the protocol that tables use. */
export class Shelf<V> {
  readonly slot: Slot<Generation<V>>;
  readonly #source: Source<V>;
  readonly #versions: Versions;
  readonly #schema: string | undefined;
  readonly #described = new Map<EntityMetadata, Description>();
  #disposed = false;

  constructor(source: Source<V>, schema: string | undefined, versions: Versions) {
    this.#source = source;
    this.#schema = schema;
    this.#versions = versions;
    this.slot = new Slot(versions, source.settings, {
      tables: source.binding.tableNames(source.tables, schema),
      load: (token) => source.binding.shared(() => this.#open(token)),
      narrow: (generation, changes) => this.#narrow(generation, changes),
    });
  }

  async generation(): Promise<Generation<V>> {
    const generation = await this.slot.get();
    // Nothing expires a shelf that has been let go.
    if (this.#disposed) this.slot.drop();
    return generation;
  }

  /** The value for a call, computed once however many ask. `em` is the computation's own. */
  valueFor(generation: Generation<V>, key: CallKey, call: Call, em: EntityManager): Promise<Frozen<V>> {
    const held = generation.values.get(key);
    if (held) return held.result;
    const { scopes, binding } = this.#source;
    const owners = scopes.flatMap((scope) => scope.ofCall(call, generation.codecs.get(scope.meta) as Codecs));
    return generation.values.start(key, owners, binding.clock.now(), this.#compute(generation, call, em)).result;
  }

  dispose(): void {
    this.#disposed = true;
    this.slot.dispose();
  }

  async #compute({ fingerprinted, codecs }: Generation<V>, call: Call, em: EntityManager): Promise<Computed<V>> {
    const source = this.#source;
    if (!fingerprinted) return { ...(await source.compute(em, call, codecs)), version: undefined };
    // In one database snapshot, as an insert and a delete bring an old fingerprint back.
    return source.binding.inSnapshot(async (transaction) => {
      em.setTransactionContext(transaction);
      const computed = await source.compute(em, call, codecs).finally(() => em.resetTransactionContext());
      const version = await this.#versions.fingerprint(this.slot.tables, (sql, params) =>
        source.binding.query(sql, params, transaction),
      );
      return { ...computed, version };
    });
  }

  /** Runs once per `ttl` on a store of fingerprints, and once per version on the others. */
  async #open(token: string | undefined): Promise<Loaded<Generation<V>>> {
    const { binding, settings, compared, tables, capacity, scopes, keepsByFingerprint } = this.#source;
    const query = binding.query.bind(binding);
    const codecs = new Map<EntityMetadata, Codecs>();
    let description!: Description;
    for (const meta of compared.length > 0 ? compared : [tables[0]]) {
      const own = binding.tableNames(storageOf(meta), this.#schema);
      description = await binding.dialect.describe(query, own, this.slot.tables, this.#described.get(meta));
      this.#described.set(meta, description);
      codecs.set(meta, new Columns(meta, binding.dialect, description).codecs());
    }
    const { restricted, small, strictByDefault } = description;
    binding.transactions.strictByDefault = strictByDefault;
    const refusal = restricted
      ? new Bypass('row-level-security', `the rows of '${restricted}' depend on who reads them`)
      : undefined;
    const fingerprinted =
      this.#versions.fingerprints && keepsByFingerprint && scopes.length === 0 && !!small && !refusal;

    const version = fingerprinted && this.slot.loaded ? await this.#versions.read(this.slot.tables, false) : undefined;
    const kept = version !== undefined && this.slot.loaded ? this.slot.value?.values : undefined;
    const oldest = binding.clock.now() + settings.ttl - settings.expiresIn;
    kept?.keepOnly(({ computed, startedAt }) => computed?.version === version && startedAt >= oldest);
    return { value: { values: kept ?? new Values(capacity), codecs, fingerprinted, refusal }, version: token };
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
