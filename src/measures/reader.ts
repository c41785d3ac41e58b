import { type EntityManager, type EntityMetadata, FlushMode, Utils } from '@mikro-orm/core';
import { choices } from '../base/choices.ts';
import { FinderCacheError, show, typeError } from '../base/errors.ts';
import { isRecord } from '../base/option-rules.ts';
import type { Data } from '../base/sql.ts';
import { type Entity, setProperty, unwrap } from '../mikro-orm/entity.ts';
import { checkManager } from '../mikro-orm/manager.ts';
import { metadataFor } from '../mikro-orm/metadata.ts';
import { Reading } from '../mikro-orm/reading.ts';
import { isShared } from '../tables/shared-rows/marker.ts';
import { Batches } from './batches.ts';
import type { Measure } from './measure.ts';
import { distinctKeys, type OwnerId, type OwnerKey } from './owners.ts';
import { Search, type SearchOptions } from './search.ts';
import type { Source } from './source.ts';
import type { Values } from './values.ts';

/** Keeps what `load`, `get` and `populate` read. */
export interface Memory {
  /** All of an owner's values, if they can be given at once. */
  ready(em: EntityManager, id: OwnerId): Values | undefined;
  read(source: Source, reading: Reading, keys: readonly OwnerKey[], measures: readonly Measure[]): Promise<Values[]>;
}

/** The members by which measures are read, in one ORM. */
export class Reader {
  readonly #source: Source;
  readonly #memory: Memory | undefined;
  readonly #all: readonly Measure[];
  readonly #batches: Batches<OwnerKey, Values>;

  constructor(source: Source, memory: Memory | undefined) {
    this.#source = source;
    this.#memory = memory;
    this.#all = [...source.measures.values()];
    this.#batches = new Batches(source.entities, (reading, keys) => this.#read(reading, keys, this.#all));
  }

  /** The hot path. */
  ready(em: EntityManager, owner: unknown): Data | undefined {
    if (this.#memory === undefined) return undefined;
    const { owners } = this.#source;
    const id = owners.guessId(owner);
    return id === undefined || owners.schemaOf(owner) !== undefined ? undefined : this.#kept(em, id)?.read();
  }

  async get(em: EntityManager, owner: unknown): Promise<Data> {
    const { owners } = this.#source;
    const key = owners.keyOf(owner);
    const schema = em.schema ?? owners.schemaOf(owner);
    const kept = schema === em.schema ? this.#kept(em, key.id) : undefined;
    return (kept ?? (await this.#batches.add(new Reading(em, { schema }), key))).read();
  }

  async load(em: EntityManager, given: unknown, names: unknown): Promise<Data[]> {
    const { owners } = this.#source;
    const measures = this.#named(names);
    const bySchema = new Map<string | undefined, { at: number[]; keys: OwnerKey[] }>();
    for (const [i, owner] of this.#listOf(given).entries()) {
      const schema = em.schema ?? owners.schemaOf(owner);
      const group = bySchema.get(schema) ?? { at: [], keys: [] };
      bySchema.set(schema, group);
      group.at.push(i);
      group.keys.push(owners.keyOf(owner));
    }
    const all: Data[] = [];
    for (const [schema, { at, keys }] of bySchema) {
      const found = await this.#read(new Reading(em, { schema }), keys, measures);
      for (const [i, values] of found.entries()) all[at[i]] = pick(values.read(), measures);
    }
    return all;
  }

  async populate(em: EntityManager, given: unknown, names: unknown): Promise<unknown> {
    const entities = Utils.isEntity(given, true) ? [given] : this.#listOf(given);
    const targets = entities.map((entity) => this.#settable(entity));
    this.#setAll(em, targets, await this.load(em, targets, names));
    return Array.isArray(given) || entities[0] === given ? given : entities;
  }

  async find(em: EntityManager, where: unknown, options: unknown): Promise<Entity[]> {
    return this.#setAll(em, ...(await this.#search(em, where, options).find()));
  }

  async findAndCount(em: EntityManager, where: unknown, options: unknown): Promise<[Entity[], number]> {
    const search = this.#search(em, where, options);
    return [this.#setAll(em, ...(await search.find())), await search.count()];
  }

  async count(em: EntityManager, where: unknown, options: unknown): Promise<number> {
    return this.#search(em, where, options).count();
  }

  #setAll(em: EntityManager, entities: Entity[], values: readonly Data[]): Entity[] {
    for (const [i, entity] of entities.entries()) {
      for (const [name, value] of Object.entries(values[i])) {
        if (!this.#source.assign?.(em, entity, name, value)) setProperty(entity, name, value);
      }
    }
    return entities;
  }

  #search(em: EntityManager, where: unknown, options: unknown = {}): Search {
    if (!isRecord(options)) throw this.#wrong(`The options are ${show(options)}. Pass an object.`, options);
    return new Search(this.#source, em, where ?? {}, options as SearchOptions);
  }

  /** Not while the caller has changes that a query would flush first. */
  #kept(em: EntityManager, id: OwnerId): Values | undefined {
    if (this.#memory === undefined || em.config.get('flushMode') === FlushMode.ALWAYS) return undefined;
    const unitOfWork = em.getUnitOfWork();
    for (const meta of this.#source.entities) if (unitOfWork.shouldAutoFlush(meta)) return undefined;
    return this.#memory.ready(em, id);
  }

  async #read(reading: Reading, keys: readonly OwnerKey[], measures: readonly Measure[]): Promise<Values[]> {
    const source = this.#source;
    const distinct = distinctKeys(keys);
    await reading.flush(source.entities);
    const found = await (this.#memory?.read(source, reading, distinct, measures) ??
      source.read(reading, distinct, measures));
    const byId = new Map(distinct.map(({ id }, i) => [id, found[i]]));
    return keys.map(({ id }) => byId.get(id) as Values);
  }

  #named(names: unknown): readonly Measure[] {
    if (names === undefined || names === null) return this.#all;
    const { measures, owners } = this.#source;
    const listed = [names].flat();
    for (const name of listed.filter((one) => !measures.has(one as string))) {
      const message = `There is no measure ${show(name)}. ${choices(name, [...measures.keys()])}`;
      throw new FinderCacheError('UNKNOWN_PROPERTY', message, { entity: owners.meta.className, value: name });
    }
    return this.#all.filter(({ name }) => listed.includes(name));
  }

  #listOf(given: unknown): readonly unknown[] {
    if (typeof given === 'object' && given !== null && Symbol.iterator in given)
      return [...(given as Iterable<unknown>)];
    throw this.#wrong(`The owners are ${show(given)}. Pass an array of them, or use get() for one.`, given);
  }

  #settable(given: unknown): Entity {
    const { className } = this.#source.owners.meta;
    if (!Utils.isEntity(given, true)) {
      throw this.#wrong(`populate() got ${show(given)}. Pass entities, or use load() for keys.`, given);
    }
    if (!isShared(unwrap(given))) return unwrap(given);
    const message = `populate() cannot change a shared row. Use load(), or load your own entity with em.find(${className}, ...).`;
    throw typeError('READ_ONLY', message, { entity: className, value: given });
  }

  #wrong(message: string, value: unknown): FinderCacheError {
    return new FinderCacheError('INVALID_ARGUMENT', message, { entity: this.#source.owners.meta.className, value });
  }
}

/** Memory may hold more of an owner's values than were asked for. */
function pick(values: Data, measures: readonly Measure[]): Data {
  if (Object.keys(values).length === measures.length) return values;
  return Object.fromEntries(measures.map(({ name }) => [name, values[name]]));
}

/** One entity's measures, in whichever ORM the caller's EntityManager belongs to. */
export function readersOf(entity: unknown, call: string, open: (em: EntityManager, meta: EntityMetadata) => Reader) {
  const readers = new WeakMap<object, Reader>();
  const readerFor = (em: EntityManager, member: string): Reader => {
    const known = readers.get(checkManager(em, member).getMetadata());
    if (known) return known;
    const reader = open(em, metadataFor(em, entity, call));
    readers.set(em.getMetadata(), reader);
    return reader;
  };
  const slowly = async (em: EntityManager, owner: unknown) => readerFor(em, 'get()').get(em, owner);
  return {
    get(em: EntityManager, owner: unknown): Promise<Data> {
      try {
        const ready = readers.get(em.getMetadata())?.ready(em, owner);
        if (ready !== undefined) return Promise.resolve(ready);
      } catch {
        // The slow way meets the same fault, and rejects with it.
      }
      return slowly(em, owner);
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
