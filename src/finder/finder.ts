import type { EntityManager } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import { FinderCacheError, show } from '../base/errors.ts';
import { thisProcess } from '../context/process.ts';
import { type CachingOrm, registry } from '../lifecycle/registry.ts';
import { entityName } from '../mikro-orm/entity.ts';
import { tableNamesOf } from '../mikro-orm/metadata.ts';
import type { Hits } from '../snapshot/hits.ts';
import type { Index } from '../snapshot/indexed-rows.ts';
import type { RowIndex } from '../snapshot/recent-rows.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { KeyedSnapshot } from './keyed-snapshot.ts';
import { contentsFor, listAll, lookUp, lookUpNow, only, warm } from './lookup.ts';

export type By = string | readonly string[] | undefined;

export type FindOrms = (em: EntityManager | undefined) => readonly CachingOrm[];

/** A finder's table and key in one ORM. */
export interface Target {
  readonly table: CachedTable;
  readonly spec: KeySpec;
}

/** The `Finder` of types.ts. It can be made before the ORM starts, and finds its table when used. */
export class TableFinder {
  /** Set while exactly one ORM can be meant, for `#generation` of the process. */
  #target: Target | undefined = undefined;
  /** In place of a target, the finder of the copy of this package that serves that ORM. */
  #delegate: TableFinder | undefined = undefined;
  #generation = -1;
  #byManager: WeakMap<EntityManager, TableFinder> | undefined = undefined;
  readonly #entity: unknown;
  readonly #orms: FindOrms;
  readonly #by: By;
  readonly #em: EntityManager | undefined;

  constructor(entity: unknown, orms: FindOrms, by: By, em: EntityManager | undefined) {
    this.#entity = entity;
    this.#orms = orms;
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
    if (isDelegate(target)) return target.findMany(keys);
    if (typeof keys !== 'object' || !keys?.[Symbol.iterator])
      throw target.spec.invalid(keys, 'findMany() an array of keys');
    const list = [...keys];
    const found = await lookUp(target, this.#em, list);
    return found.map((rows, i) => only(target.spec, list[i], rows));
  }

  async findAll(key: unknown): Promise<readonly object[]> {
    const target = this.#resolve();
    if (isDelegate(target)) return target.findAll(key);
    const [rows] = await lookUp(target, this.#em, [key]);
    return Object.freeze(rows);
  }

  async all(): Promise<readonly object[]> {
    const target = this.#resolve();
    return isDelegate(target) ? target.all() : listAll(target, this.#em);
  }

  async snapshot(): Promise<KeyedSnapshot> {
    const target = this.#resolve();
    if (isDelegate(target)) return target.snapshot();
    return KeyedSnapshot.of(await contentsFor(target.table, this.#em), target.spec);
  }

  async load(): Promise<void> {
    const target = this.#resolve();
    await (isDelegate(target) ? target.load() : warm(target.table, this.#em));
  }

  get loaded(): boolean {
    if (this.#orms(undefined).length + this.#orms(this.#em).length === 0) return false;
    const target = this.#resolve();
    if (isDelegate(target)) return target.loaded;
    const route = target.table.route(this.#em);
    return !(route instanceof Promise) && !(route.target instanceof Bypass) && route.target.slot.loaded;
  }

  async invalidate(): Promise<void> {
    const target = this.#resolve();
    await (isDelegate(target)
      ? target.invalidate()
      : target.table.binding.invalidator.invalidate(tableNamesOf(target.table.meta)));
  }

  using(em: EntityManager): TableFinder {
    if (typeof em?.getContext !== 'function') {
      const message = `using() got ${show(em)}. Pass an EntityManager.`;
      throw new FinderCacheError('INVALID_ARGUMENT', message, { entity: entityName(this.#entity), value: em });
    }
    this.#byManager ??= new WeakMap();
    const finder = this.#byManager.get(em) ?? new TableFinder(this.#entity, this.#orms, this.#by, em);
    this.#byManager.set(em, finder);
    return finder;
  }

  /** This finder's index, if memory can vouch for it now. */
  #index(): Index | RowIndex | undefined {
    const target = this.#target;
    if (target === undefined || this.#generation !== thisProcess.generation) return undefined;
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
    const target = this.#resolve();
    return isDelegate(target) ? target.peek(key) : lookUpNow(target, this.#em, key);
  }

  async #find(key: unknown): Promise<object | null> {
    const target = this.#resolve();
    if (isDelegate(target)) return target.find(key);
    const [rows] = await lookUp(target, this.#em, [key]);
    return only(target.spec, key, rows);
  }

  async #findOrFail(key: unknown): Promise<object> {
    const target = this.#resolve();
    if (isDelegate(target)) return target.findOrFail(key);
    const row = await this.#find(key);
    if (row) return row;
    const { table, spec } = target;
    throw table.binding.orm.config.get('findOneOrFailHandler')(table.name, spec.describe(key));
  }

  #resolve(): Target | TableFinder {
    const known = this.#generation === thisProcess.generation && (this.#target ?? this.#delegate);
    if (known) return known;
    const em = this.#em;
    const orms = this.#orms(em);
    const { member, table } = registry.choose(this.#entity, orms, (home) => home.member.orm, em);
    const target = table && { table, spec: table.keys.forFinder(this.#by) };
    const other = table ? undefined : (member.finder(this.#entity, this.#by) as TableFinder);
    const delegate = em ? other?.using(em) : other;
    const settled = orms.length === 1 || em;
    this.#target = settled ? target : undefined;
    this.#delegate = settled ? delegate : undefined;
    this.#generation = thisProcess.generation;
    return (target ?? delegate) as Target | TableFinder;
  }
}

/** Not `instanceof`: its class is the other copy's. */
const isDelegate = (found: Target | TableFinder): found is TableFinder => 'using' in found;
