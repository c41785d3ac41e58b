import type { EntityManager } from '@mikro-orm/core';
import { FinderCacheError, showValue } from '../base/errors.ts';
import { type CachingOrm, ormRegistry } from '../extension/lifecycle/orm-registry.ts';
import { entityLabel } from '../mikro-orm/entity.ts';
import { thisProcess } from '../tables/context/process.ts';
import type { HitMemo, HitMemos } from '../tables/snapshot/hit-memo.ts';
import type { FinderTarget } from './finder-target.ts';
import { KeyedSnapshot } from './keyed-snapshot.ts';
import { lookUpKeys, lookUpList, lookUpTable, peekRow, warmForFinders } from './lookup.ts';

export type FinderKeyNames = string | readonly string[] | undefined;

export type OrmLocator = (em: EntityManager | undefined) => readonly CachingOrm[];

/** The `Finder` of types.ts. It can be made before the ORM starts, and finds its table when used. */
export class TableFinder {
  /** Set while exactly one ORM can be meant, for `#generation` of the process. */
  #own: FinderTarget | undefined = undefined;
  /** In its place, the finder of the copy of this package that serves that ORM. */
  #delegate: TableFinder | undefined = undefined;
  #generation = -1;
  #byManager: WeakMap<EntityManager, TableFinder> | undefined = undefined;
  readonly #entity: unknown;
  readonly #orms: OrmLocator;
  readonly #by: FinderKeyNames;
  readonly #em: EntityManager | undefined;

  constructor(entity: unknown, orms: OrmLocator, by: FinderKeyNames, em: EntityManager | undefined) {
    this.#entity = entity;
    this.#orms = orms;
    this.#by = by;
    this.#em = em;
  }

  find(key: unknown): Promise<object | null> {
    return this.#repeat(this.#repeats()?.found, key) ?? this.#find(key);
  }

  findOrFail(key: unknown): Promise<object> {
    return this.#repeat(this.#repeats()?.found, key) ?? this.#findOrFail(key);
  }

  peek(key: unknown): object | undefined {
    return this.#repeat(this.#repeats()?.peeked, key) ?? this.#peek(key);
  }

  async findMany(keys: Iterable<unknown>): Promise<(object | null)[]> {
    const resolved = this.#resolve();
    if (isDelegate(resolved)) return resolved.findMany(keys);
    const iterable = typeof keys === 'object' && keys?.[Symbol.iterator];
    if (!iterable) throw resolved.spec.invalidKeyError(keys, 'findMany() an array of keys');
    const list = [...keys];
    const found = await lookUpKeys(resolved, this.#em, list);
    return found.map((rows, i) => resolved.spec.singleRow(list[i], rows) ?? null);
  }

  async findAll(key: unknown): Promise<readonly object[]> {
    const resolved = this.#resolve();
    if (isDelegate(resolved)) return resolved.findAll(key);
    const [rows] = await lookUpKeys(resolved, this.#em, [key]);
    return Object.freeze(rows);
  }

  async all(): Promise<readonly object[]> {
    const resolved = this.#resolve();
    return isDelegate(resolved) ? resolved.all() : lookUpList(resolved, this.#em);
  }

  async snapshot(): Promise<KeyedSnapshot> {
    const resolved = this.#resolve();
    if (isDelegate(resolved)) return resolved.snapshot();
    return KeyedSnapshot.of(await lookUpTable(resolved, this.#em), resolved.spec);
  }

  async load(): Promise<void> {
    const resolved = this.#resolve();
    await (isDelegate(resolved) ? resolved.load() : warmForFinders(resolved.table, this.#em));
  }

  get loaded(): boolean {
    if (this.#orms(undefined).length + this.#orms(this.#em).length === 0) return false;
    const resolved = this.#resolve();
    return (isDelegate(resolved) ? resolved : resolved.table.entryNow(this.#em))?.loaded ?? false;
  }

  async invalidate(): Promise<void> {
    const resolved = this.#resolve();
    await (isDelegate(resolved) ? resolved : resolved.table).invalidate();
  }

  using(em: EntityManager): TableFinder {
    if (typeof em?.getContext !== 'function') {
      const message = `using() got ${showValue(em)}. Pass an EntityManager.`;
      throw new FinderCacheError('INVALID_ARGUMENT', message, { entity: entityLabel(this.#entity), value: em });
    }
    this.#byManager ??= new WeakMap();
    const finder = this.#byManager.get(em) ?? new TableFinder(this.#entity, this.#orms, this.#by, em);
    this.#byManager.set(em, finder);
    return finder;
  }

  /** What this finder has returned before, if memory can vouch for that now. */
  #repeats(): HitMemos | undefined {
    const own = this.#own;
    if (own === undefined || this.#generation !== thisProcess.generation) return undefined;
    return own.table.currentSnapshot(this.#em)?.hitMemos[own.spec.id];
  }

  /** The hot path: a key that has been found before, spelled the same. */
  #repeat<T>(hits: Pick<HitMemo<T>, 'get'> | undefined, key: unknown): T | undefined {
    if (hits === undefined) return undefined;
    const { table, spec } = this.#own as FinderTarget;
    const hit = hits.get(key, spec.names);
    if (hit === undefined || table.sampler?.trySkip() === false) return undefined;
    table.monitor.hits++;
    return hit;
  }

  #peek(key: unknown): object | undefined {
    const resolved = this.#resolve();
    return isDelegate(resolved) ? resolved.peek(key) : peekRow(resolved, this.#em, key);
  }

  async #find(key: unknown): Promise<object | null> {
    const resolved = this.#resolve();
    if (isDelegate(resolved)) return resolved.find(key);
    const [rows] = await lookUpKeys(resolved, this.#em, [key]);
    return resolved.spec.singleRow(key, rows) ?? null;
  }

  async #findOrFail(key: unknown): Promise<object> {
    const resolved = this.#resolve();
    if (isDelegate(resolved)) return resolved.findOrFail(key);
    const row = await this.#find(key);
    if (row) return row;
    const { table, spec } = resolved;
    throw table.orm.config.get('findOneOrFailHandler')(table.name, spec.describe(key));
  }

  #resolve(): FinderTarget | TableFinder {
    const known = this.#generation === thisProcess.generation && (this.#own ?? this.#delegate);
    if (known) return known;
    const em = this.#em;
    const orms = this.#orms(em);
    const { peer: member, table } = ormRegistry.choose(this.#entity, orms, (one) => one.peer.orm, em);
    const own = table && { table, spec: table.keys.forFinder(this.#by) };
    const other = table ? undefined : (member.finder(this.#entity, this.#by) as TableFinder);
    const delegate = em ? other?.using(em) : other;
    const settled = orms.length === 1 || em;
    this.#own = settled ? own : undefined;
    this.#delegate = settled ? delegate : undefined;
    this.#generation = thisProcess.generation;
    return (own ?? delegate) as FinderTarget | TableFinder;
  }
}

/** Not `instanceof`: its class is the other copy's. */
const isDelegate = (found: FinderTarget | TableFinder): found is TableFinder => 'using' in found;
