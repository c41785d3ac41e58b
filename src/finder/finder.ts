import type { EntityManager } from '@mikro-orm/core';
import { FinderCacheError, show } from '../errors.ts';
import { Bypass } from '../orm/bypass.ts';
import type { CachedTable } from '../orm/cached-table.ts';
import type { KeySpec } from '../orm/key-spec.ts';
import { tableNamesOf } from '../orm/metadata.ts';
import type { Index } from '../table/contents.ts';
import type { Hits } from '../table/hits.ts';
import type { RowIndex } from '../table/row-cache.ts';
import { contentsFor, listAll, lookUp, lookUpNow, only, warm } from './lookup.ts';
import { entityName, registry } from './registry.ts';
import { TableSnapshot } from './snapshot.ts';

export type By = string | readonly string[] | undefined;

/** A finder's table and key in one ORM. */
export interface Target {
  readonly table: CachedTable;
  readonly spec: KeySpec;
}

/** The `Finder` of types.ts. It can be made before the ORM starts, and finds its table when used. */
export class TableFinder {
  /** Set while exactly one ORM can be meant, for `#generation` of the registry. */
  #target: Target | undefined = undefined;
  #generation = -1;
  #byManager: WeakMap<EntityManager, TableFinder> | undefined = undefined;
  readonly #entity: object;
  readonly #tables: () => readonly CachedTable[];
  readonly #by: By;
  readonly #em: EntityManager | undefined;

  constructor(entity: object, tables: () => readonly CachedTable[], by: By, em: EntityManager | undefined) {
    this.#entity = entity;
    this.#tables = tables;
    this.#by = by;
    this.#em = em;
  }

  find(key: unknown): Promise<object | null> {
    return this.#repeat(this.#index()?.found, key) ?? this.#find(key);
  }

  findOrFail(key: unknown): Promise<object> {
    return this.#repeat(this.#index()?.found, key) ?? this.#findOrFail(key);
  }

  peek(key: unknown): object | undefined {
    return this.#repeat(this.#index()?.peeked, key) ?? this.#peek(key);
  }

  async findMany(keys: Iterable<unknown>): Promise<(object | null)[]> {
    const target = this.#resolve();
    if (typeof keys !== 'object' || !keys?.[Symbol.iterator])
      throw target.spec.invalid(keys, 'findMany() an array of keys');
    const list = [...keys];
    const found = await lookUp(target, this.#em, list);
    return found.map((rows, i) => only(target.spec, list[i], rows));
  }

  async findAll(key: unknown): Promise<readonly object[]> {
    const [rows] = await lookUp(this.#resolve(), this.#em, [key]);
    return Object.freeze(rows);
  }

  async all(): Promise<readonly object[]> {
    return listAll(this.#resolve(), this.#em);
  }

  async snapshot(): Promise<TableSnapshot> {
    const target = this.#resolve();
    return TableSnapshot.of(await contentsFor(target.table, this.#em), target.spec);
  }

  async load(): Promise<void> {
    await warm(this.#resolve().table, this.#em);
  }

  get loaded(): boolean {
    if (this.#tables().length === 0) return false;
    const route = this.#resolve().table.route(this.#em);
    return !(route instanceof Promise) && !(route.target instanceof Bypass) && route.target.slot.loaded;
  }

  async invalidate(): Promise<void> {
    const { table } = this.#resolve();
    await table.binding.invalidate(tableNamesOf(table.meta));
  }

  using(em: EntityManager): TableFinder {
    if (typeof em?.getContext !== 'function') {
      const message = `using() got ${show(em)}. Pass an EntityManager.`;
      throw new FinderCacheError('INVALID_ARGUMENT', message, { entity: entityName(this.#entity), value: em });
    }
    this.#byManager ??= new WeakMap();
    const finder = this.#byManager.get(em) ?? new TableFinder(this.#entity, this.#tables, this.#by, em);
    this.#byManager.set(em, finder);
    return finder;
  }

  /** This finder's index, if memory can vouch for it now. */
  #index(): Index | RowIndex | undefined {
    const target = this.#target;
    if (target === undefined || this.#generation !== registry.generation) return undefined;
    return target.table.current(this.#em)?.indexes[target.spec.id];
  }

  /** The hot path: a key that has been found before, spelled the same. */
  #repeat<T>(hits: Pick<Hits<T>, 'get'> | undefined, key: unknown): T | undefined {
    if (hits === undefined) return undefined;
    const { table, spec } = this.#target as Target;
    const hit = hits.get(key, spec.names);
    if (hit !== undefined) table.counters.hits++;
    return hit;
  }

  #peek(key: unknown): object | undefined {
    return lookUpNow(this.#resolve(), this.#em, key);
  }

  async #find(key: unknown): Promise<object | null> {
    const target = this.#resolve();
    const [rows] = await lookUp(target, this.#em, [key]);
    return only(target.spec, key, rows);
  }

  async #findOrFail(key: unknown): Promise<object> {
    const { table, spec } = this.#resolve();
    const row = await this.#find(key);
    if (row) return row;
    throw table.binding.orm.config.get('findOneOrFailHandler')(table.name, spec.describe(key));
  }

  #resolve(): Target {
    if (this.#target && this.#generation === registry.generation) return this.#target;
    const tables = this.#tables();
    const table = registry.choose(this.#entity, tables, this.#em);
    const target = { table, spec: table.keys.forFinder(this.#by) };
    this.#target = tables.length === 1 || this.#em ? target : undefined;
    this.#generation = registry.generation;
    return target;
  }
}
