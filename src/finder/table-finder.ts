import type { EntityManager } from '@mikro-orm/core';
import { FinderCacheError, showValue } from '../base/errors.ts';
import { type CachingOrm, ormRegistry } from '../extension/lifecycle/orm-registry.ts';
import { entityLabel } from '../mikro-orm/entity.ts';
import { thisProcess } from '../tables/context/process.ts';
import type { HitMemo, HitMemos } from '../tables/snapshot/hit-memo.ts';
import type { FinderQuery, QueryAnswer } from './finder-query.ts';
import { KeyedSnapshot } from './keyed-snapshot.ts';
import { lookUpKeys, lookUpList, lookUpTable, peekRow, warmForFinders } from './lookup.ts';
import { creditOneStatement, type FinderTarget } from './lookup-kinds.ts';
import { answerQuery } from './query.ts';

/** The argument of `finderCache()`: a property, several, a named finder, or nothing for the primary key. */
export type FinderKeyNames = string | readonly string[] | undefined;

/** Lists the open ORMs that cache a finder's entity. */
export type OrmLocator = (em: EntityManager | undefined) => readonly CachingOrm[];

/**
 * Implements the public `Finder`. An instance can be created before the ORM starts, as it looks for its table only when
 * it is used.
 */
export class TableFinder {
  /** The table and key, remembered while only one ORM can be meant and `#generation` is still the process's. */
  #target: FinderTarget | undefined = undefined;
  /** Set in place of the target if another copy of this package serves the ORM. Calls go to that copy's finder. */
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
    return this.#memoizedHit(this.#hitMemos()?.found, key) ?? this.#find(key);
  }

  findOrFail(key: unknown): Promise<object> {
    return this.#memoizedHit(this.#hitMemos()?.found, key) ?? this.#findOrFail(key);
  }

  peek(key: unknown): object | undefined {
    return this.#memoizedHit(this.#hitMemos()?.peeked, key) ?? this.#peek(key);
  }

  async findMany(keys: Iterable<unknown>): Promise<(object | null)[]> {
    const resolved = this.#resolve();
    if (isDelegate(resolved)) return resolved.findMany(keys);
    const iterable = typeof keys === 'object' && keys?.[Symbol.iterator];
    if (!iterable) throw resolved.spec.invalidKeyError(keys, 'findMany() an array of keys');
    const list = [...keys];
    const repeated = this.#memoizedRows(list);
    if (repeated) return repeated;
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

  async query(where?: unknown, options?: FinderQuery['options']): Promise<QueryAnswer> {
    const resolved = this.#resolve();
    if (isDelegate(resolved)) return this.#withQueries(resolved).query(where, options);
    return answerQuery(resolved, this.#em, { method: 'find', where, options });
  }

  async count(where?: unknown): Promise<QueryAnswer> {
    const resolved = this.#resolve();
    if (isDelegate(resolved)) return this.#withQueries(resolved).count(where);
    return answerQuery(resolved, this.#em, { method: 'count', where, options: undefined });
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

  /** The results of earlier lookups by this key, if the caller's snapshot is known to be current without waiting. */
  #hitMemos(): HitMemos | undefined {
    const target = this.#target;
    if (target === undefined || this.#generation !== thisProcess.generation) return undefined;
    return target.table.currentSnapshot(this.#em)?.hitMemos[target.spec.id];
  }

  /** The hot path: returns the remembered result for a key that was found before with the same spelling. */
  #memoizedHit<T>(hits: Pick<HitMemo<T>, 'get'> | undefined, key: unknown): T | undefined {
    if (hits === undefined) return undefined;
    const { table, spec } = this.#target as FinderTarget;
    const hit = hits.get(key, spec.names);
    if (hit === undefined || table.sampler?.trySkip() === false) return undefined;
    table.monitor.hits++;
    return hit;
  }

  /** The hot path of `findMany`. A table that is verified skips it, as each of its lookups is sampled as a whole. */
  #memoizedRows(keys: readonly unknown[]): object[] | undefined {
    const hits = this.#hitMemos()?.peeked;
    if (hits === undefined || keys.length === 0 || this.#target?.table.sampler) return undefined;
    const { table, spec } = this.#target as FinderTarget;
    const rows = keys.map((key) => hits.get(key, spec.names));
    if (rows.includes(undefined)) return undefined;
    table.monitor.hits += keys.length;
    creditOneStatement({ table, spec }, keys.length);
    return rows as object[];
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

  /** The copy of this package that serves the ORM may be of a release that had no queries. */
  #withQueries(delegate: TableFinder): TableFinder {
    if (typeof delegate.query === 'function') return delegate;
    const message = 'An older copy of this package serves the ORM, and has no query() or count(). Upgrade that copy.';
    throw new FinderCacheError('UNSUPPORTED', message, { entity: entityLabel(this.#entity) });
  }

  #resolve(): FinderTarget | TableFinder {
    const known = this.#generation === thisProcess.generation && (this.#target ?? this.#delegate);
    if (known) return known;
    const em = this.#em;
    const orms = this.#orms(em);
    const { peer, table } = ormRegistry.choose(this.#entity, orms, (one) => one.peer.orm, em);
    const target = table && { table, spec: table.keys.forFinder(this.#by) };
    const other = table ? undefined : (peer.finder(this.#entity, this.#by) as TableFinder);
    const delegate = em ? other?.using(em) : other;
    const settled = orms.length === 1 || em;
    this.#target = settled ? target : undefined;
    this.#delegate = settled ? delegate : undefined;
    this.#generation = thisProcess.generation;
    return (target ?? delegate) as FinderTarget | TableFinder;
  }
}

/** `instanceof` would fail, as a delegate's class belongs to another copy of the package. */
const isDelegate = (found: FinderTarget | TableFinder): found is TableFinder => 'using' in found;
