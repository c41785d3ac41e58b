import { type EntityManager, type EntityMetadata, Utils } from '@mikro-orm/core';
import { suggestNames } from '../base/did-you-mean.ts';
import { codedTypeError, FinderCacheError, showValue } from '../base/errors.ts';
import { toList, unique } from '../base/lists.ts';
import { getOrInsert } from '../base/maps.ts';
import { isRecord } from '../base/option-rules.ts';
import type { RowData } from '../base/sql-types.ts';
import { checkEntityManager } from '../mikro-orm/check-manager.ts';
import { type EntityInstance, setProperty, unwrapReference } from '../mikro-orm/entity.ts';
import { mayFlush } from '../mikro-orm/flush-mode.ts';
import { requireMetadata } from '../mikro-orm/metadata.ts';
import { StatementRunner } from '../mikro-orm/statement-runner.ts';
import { isSharedRow } from '../tables/shared-rows/shared-row-marker.ts';
import type { Measure } from './measure.ts';
import type { OwnerId } from './owner-keys.ts';
import { ReadBatcher } from './read-batcher.ts';
import { type MeasureRequest, readRequests } from './requests.ts';
import { MeasureSearch, type SearchOptions } from './search.ts';
import type { MeasureSource } from './source.ts';
import { type MeasureValues, NO_VALUES } from './values.ts';

/** Caches the values that `load`, `get` and `populate` read, per owner. */
export interface MeasureCache {
  /** Gives an owner's values, if those of `measures` are cached and can be given without waiting. */
  peek(em: EntityManager, id: OwnerId, measures: readonly Measure[]): MeasureValues | undefined;
  /** Like `readRequests`, but an owner may get more values than were asked for. */
  read(source: MeasureSource, runner: StatementRunner, requests: readonly MeasureRequest[]): Promise<MeasureValues[]>;
}

/** Implements `MeasureReader` for one entity in one ORM. Aggregates and counters each give it a `MeasureSource`. */
export class OrmMeasureReader {
  readonly #source: MeasureSource;
  readonly #cache: MeasureCache | undefined;
  readonly #allMeasures: readonly Measure[];
  readonly #batcher: ReadBatcher<MeasureRequest, MeasureValues>;

  constructor(source: MeasureSource, cache: MeasureCache | undefined) {
    this.#source = source;
    this.#cache = cache;
    this.#allMeasures = [...source.measures.values()];
    this.#batcher = new ReadBatcher(source.entities, (runner, requests) => this.#read(runner, requests));
  }

  /** The hot path of `get`: gives an owner's values if they are cached, and never waits. */
  peek(em: EntityManager, owner: unknown, names: unknown): RowData | undefined {
    if (this.#cache === undefined) return undefined;
    const { owners } = this.#source;
    const id = owners.guessId(owner);
    if (id === undefined || owners.schemaOf(owner) !== undefined) return undefined;
    return this.#readCached(em, id, this.#measuresNamed(names));
  }

  async get(em: EntityManager, owner: unknown, names: unknown): Promise<RowData> {
    const { owners } = this.#source;
    const [measures, key] = [this.#measuresNamed(names), owners.keyOf(owner)];
    const schema = em.schema ?? owners.schemaOf(owner);
    const cached = schema === em.schema ? this.#readCached(em, key.id, measures) : undefined;
    return cached ?? (await this.#batcher.add(new StatementRunner(em, { schema }), { key, measures })).read(measures);
  }

  async load(em: EntityManager, given: unknown, names: unknown): Promise<RowData[]> {
    const { owners } = this.#source;
    const measures = this.#measuresNamed(names);
    const bySchema = new Map<string | undefined, { at: number[]; requests: MeasureRequest[] }>();
    for (const [i, owner] of this.#ownerList(given).entries()) {
      const group = getOrInsert(bySchema, em.schema ?? owners.schemaOf(owner), () => ({ at: [], requests: [] }));
      group.at.push(i);
      group.requests.push({ key: owners.keyOf(owner), measures });
    }
    const all: RowData[] = [];
    for (const [schema, { at, requests }] of bySchema) {
      const found = await this.#read(new StatementRunner(em, { schema }), requests);
      for (const [i, values] of found.entries()) all[at[i]] = values.read(measures);
    }
    return all;
  }

  async populate(em: EntityManager, given: unknown, names: unknown): Promise<unknown> {
    const entities = Utils.isEntity(given, true) ? [given] : this.#ownerList(given);
    const targets = entities.map((entity) => this.#writableEntity(entity));
    this.#setAll(em, targets, await this.load(em, targets, names));
    return Array.isArray(given) || entities[0] === given ? given : entities;
  }

  async find(em: EntityManager, where: unknown, options: unknown): Promise<EntityInstance[]> {
    return this.#setAll(em, ...(await this.#search(em, where, options).find()));
  }

  async findAndCount(em: EntityManager, where: unknown, options: unknown): Promise<[EntityInstance[], number]> {
    const search = this.#search(em, where, options);
    return [this.#setAll(em, ...(await search.find())), await search.count()];
  }

  async count(em: EntityManager, where: unknown, options: unknown): Promise<number> {
    return this.#search(em, where, options).count();
  }

  #setAll(em: EntityManager, entities: EntityInstance[], values: readonly RowData[]): EntityInstance[] {
    for (const [i, entity] of entities.entries()) {
      for (const [name, value] of Object.entries(values[i])) {
        if (!this.#source.assign?.(em, entity, name, value)) setProperty(entity, name, value);
      }
    }
    return entities;
  }

  #search(em: EntityManager, where: unknown, options: unknown = {}): MeasureSearch {
    if (!isRecord(options))
      throw this.#invalidArgumentError(`The options are ${showValue(options)}. Pass an object.`, options);
    return new MeasureSearch(this.#source, em, where ?? {}, options as SearchOptions);
  }

  /** Gives an owner's cached values, unless a query would first flush pending changes that may alter them. */
  #readCached(em: EntityManager, id: OwnerId, measures: readonly Measure[]): RowData | undefined {
    if (this.#cache === undefined || mayFlush(em, this.#source.entities)) return undefined;
    return this.#cache.peek(em, id, measures)?.read(measures);
  }

  /** Reads each owner once, with all the measures that any of its requests names. */
  async #read(runner: StatementRunner, requests: readonly MeasureRequest[]): Promise<MeasureValues[]> {
    const source = this.#source;
    const byOwner = new Map<OwnerId, MeasureRequest>();
    for (const { key, measures } of requests) {
      const earlier = byOwner.get(key.id)?.measures;
      if (measures.length > 0)
        byOwner.set(key.id, { key, measures: earlier ? unique([...earlier, ...measures]) : measures });
    }
    const distinct = [...byOwner.values()];
    await runner.flush(source.entities);
    const found = await (this.#cache?.read(source, runner, distinct) ?? readRequests(source, runner, distinct));
    const byId = new Map(distinct.map(({ key }, i) => [key.id, found[i]]));
    return requests.map(({ key }) => byId.get(key.id) ?? NO_VALUES);
  }

  #measuresNamed(names: unknown): readonly Measure[] {
    if (names === undefined || names === null) return this.#allMeasures;
    const { measures, owners } = this.#source;
    const listed = toList(names);
    for (const name of listed.filter((one) => !measures.has(one as string))) {
      const message = `There is no measure ${showValue(name)}. ${suggestNames(name, [...measures.keys()])}`;
      throw new FinderCacheError('UNKNOWN_PROPERTY', message, { entity: owners.meta.className, value: name });
    }
    return this.#allMeasures.filter(({ name }) => listed.includes(name));
  }

  #ownerList(given: unknown): readonly unknown[] {
    if (typeof given === 'object' && given !== null && Symbol.iterator in given)
      return [...(given as Iterable<unknown>)];
    throw this.#invalidArgumentError(
      `The owners are ${showValue(given)}. Pass an array of them, or use get() for one.`,
      given,
    );
  }

  #writableEntity(given: unknown): EntityInstance {
    const { className } = this.#source.owners.meta;
    if (!Utils.isEntity(given, true)) {
      throw this.#invalidArgumentError(
        `populate() got ${showValue(given)}. Pass entities, or use load() for keys.`,
        given,
      );
    }
    if (!isSharedRow(unwrapReference(given))) return unwrapReference(given);
    const message = `populate() cannot change a shared row. Use load(), or load your own entity with em.find(${className}, ...).`;
    throw codedTypeError('READ_ONLY', message, { entity: className, value: given });
  }

  #invalidArgumentError(message: string, value: unknown): FinderCacheError {
    return new FinderCacheError('INVALID_ARGUMENT', message, { entity: this.#source.owners.meta.className, value });
  }
}

/** A `get` that is passed to an array's `map` gets the index in the place of its names. */
export const namesUnlessIndex = (given: unknown) => (typeof given === 'number' ? undefined : given);

/**
 * Makes the `MeasureReader` that users get. Each method passes its call to the reader of the EntityManager's ORM, which
 * `open` makes at first use.
 */
export function createMeasureReader(
  entity: unknown,
  call: string,
  open: (em: EntityManager, meta: EntityMetadata) => OrmMeasureReader,
) {
  const readers = new WeakMap<object, OrmMeasureReader>();
  const readerFor = (em: EntityManager, member: string): OrmMeasureReader => {
    const known = readers.get(checkEntityManager(em, member).getMetadata());
    if (known) return known;
    const reader = open(em, requireMetadata(em, entity, call));
    readers.set(em.getMetadata(), reader);
    return reader;
  };
  const getSlowly = async (em: EntityManager, owner: unknown, names: unknown) =>
    readerFor(em, 'get()').get(em, owner, names);
  return {
    get(em: EntityManager, owner: unknown, given?: unknown): Promise<RowData> {
      const names = namesUnlessIndex(given);
      try {
        const ready = readers.get(em.getMetadata())?.peek(em, owner, names);
        if (ready !== undefined) return Promise.resolve(ready);
      } catch {
        // The slow path runs into the same error, and turns it into a rejection.
      }
      return getSlowly(em, owner, names);
    },
    load: async (em: EntityManager, owners: unknown, names?: unknown) =>
      readerFor(em, 'load()').load(em, owners, names),
    populate: async (em: EntityManager, entities: unknown, names?: unknown) =>
      readerFor(em, 'populate()').populate(em, entities, names),
    find: async (em: EntityManager, where: unknown, options?: unknown) =>
      readerFor(em, 'find()').find(em, where, options),
    findAndCount: async (em: EntityManager, where: unknown, options?: unknown) =>
      readerFor(em, 'findAndCount()').findAndCount(em, where, options),
    count: async (em: EntityManager, where?: unknown, options?: unknown) =>
      readerFor(em, 'count()').count(em, where, options),
  };
}
