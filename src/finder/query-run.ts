import { type EntityManager, FlushMode, Utils } from '@mikro-orm/core';
import { approximateBytes } from '../base/approximate-bytes.ts';
import { copyRowData } from '../base/copy.ts';
import { runDetached } from '../base/detached.ts';
import { isPlainObject } from '../base/structural-key.ts';
import type { ApplicationCall } from '../extension/entity-manager/application-call.ts';
import { copyOption } from '../extension/entity-manager/detach-read.ts';
import type { DriverRead, ServeRead } from '../extension/entity-manager/driver-read.ts';
import { type QueryObserver, queryObservers } from '../extension/entity-manager/query-observer.ts';
import { pinStamped, stampsOf } from '../extension/entity-manager/snapshot-stamps.ts';
import type { ReadContext } from '../tables/context/read-context.ts';
import { freezeList } from '../tables/shared-rows/shared-list.ts';
import { AS_LOADED, SharedRowBuilder } from '../tables/shared-rows/shared-row-builder.ts';
import type { FinderQuery, KeptQuery, QueryAnswer } from './finder-query.ts';
import type { FinderTarget } from './lookup-kinds.ts';
import { type MatchedRows, matchSharedRows } from './match-shared-rows.ts';
import { canList } from './query-listing.ts';
import { QueryMemo } from './query-memo.ts';

interface RunOptions {
  /** Where a read goes that memory cannot answer. With 'memory' it fails, as the run is only the cache's own. */
  readonly source: 'primary' | 'replica' | 'memory';
  readonly toVerify?: KeptQuery | undefined;
}

/** A shared row and its serialised form weigh about this many times as much as the driver's row. */
const ROW_WEIGHT = 3;
const NEEDS_SQL = new Error('the read needs SQL');

/** Not the function in `own-manager.ts`, which marks a fork whose reads must all go to SQL. */
const noResultCache = async () => undefined;
const isGiven = (where: unknown) => where != null && !(isPlainObject(where) && Reflect.ownKeys(where).length === 0);

function forkForQuery(caller: EntityManager): EntityManager {
  const em = caller.fork({ disableContextResolution: true, flushMode: FlushMode.COMMIT, keepTransactionContext: true });
  // MikroORM's result cache could hold old rows.
  if (em.config.get('resultCache').global) Object.assign(em, { tryCache: noResultCache, storeCache: noResultCache });
  return em;
}

/**
 * Makes one query as an EntityManager read in a private fork, so that it is understood, served, compared with SQL and
 * explained exactly as `em.find` is. It watches the driver's reads to learn whether the answer may be kept.
 */
export class QueryRun implements QueryObserver {
  readonly em: EntityManager;
  readonly memo: QueryMemo;
  readonly context: ReadContext | undefined;
  readonly sampled: boolean;
  readonly uncounted: boolean;
  sentSql = false;
  /** Whether a list of all the rows could have answered a query of this shape. */
  listable = false;
  /** Set by `read` if the answer may be kept. */
  kept: KeptQuery | undefined = undefined;
  #call: ApplicationCall | undefined = undefined;
  #bytes = 0;
  /** The finders' own rows, if they can stand for the result. Then MikroORM gets nothing to hydrate. */
  #matched: MatchedRows | undefined = undefined;
  readonly #target: FinderTarget;
  readonly #query: FinderQuery;
  readonly #options: RunOptions;

  constructor(target: FinderTarget, caller: EntityManager, query: FinderQuery, options: RunOptions) {
    this.em = forkForQuery(caller);
    this.memo = new QueryMemo(target, this.em, query);
    this.context = this.memo.context;
    this.sampled = !!options.toVerify;
    this.uncounted = options.source === 'memory';
    this.#target = target;
    this.#query = query;
    this.#options = options;
    queryObservers.set(this.em, this);
  }

  async read(): Promise<QueryAnswer> {
    const answer = await this.#ask();
    const stamps = this.#isRepeatable && stampsOf((this.#call as ApplicationCall).pinned);
    if (stamps) this.kept = { answer, stamps, matched: this.#matched, bytes: this.#bytes };
    return answer;
  }

  /** For a sampled query, gives the kept answer in place of the new one, since that is what other callers get. */
  serving<T>(serve: ServeRead<T>): ServeRead<T> {
    const { toVerify } = this.#options;
    // A populated query's rows are not the driver's, so they cannot be given in its place.
    if (!toVerify || (!toVerify.matched && typeof toVerify.answer !== 'number')) return serve;
    return async (read, send) => {
      const answer = await serve(read, send);
      if (!read.served?.size || !pinStamped(read, toVerify.stamps)) return answer;
      return (toVerify.matched?.data.map(copyRowData) ?? toVerify.answer) as T;
    };
  }

  sending<Options extends object>(options: Options): Options {
    const { source } = this.#options;
    if (source === 'memory') throw NEEDS_SQL;
    this.sentSql = true;
    return source === 'primary' ? { ...options, connectionType: 'write' } : options;
  }

  async answered<T>(read: DriverRead, answer: T): Promise<T> {
    const { table } = this.#target;
    const isFirst = this.#call === undefined;
    this.#call ??= read.call;
    // The snapshots of two calls need not be of one moment.
    if (read.call !== this.#call) this.#call.repeatable = false;
    if (!Array.isArray(answer)) return answer;
    if (isFirst && read.call.usedSnapshots) this.#matched = await matchSharedRows(table, read, answer);
    if (this.#isRepeatable) this.#bytes += approximateBytes(answer) * (this.#matched ? 1 : ROW_WEIGHT);
    this.listable = !!this.#matched && canList(table, read);
    if (this.#matched || this.uncounted) return [] as T;
    if (isFirst && answer.length > 0) this.#hideRequestFromHydration(this.#call);
    return answer;
  }

  get #isRepeatable(): boolean {
    return !this.sentSql && !!this.#call?.repeatable;
  }

  async #ask(): Promise<QueryAnswer> {
    const { table, spec } = this.#target;
    const { meta, options: scope } = table;
    const { method, where, options = {} } = this.#query;
    const parts = [Utils.copy(scope.where), Utils.copy(spec.where), copyOption(where)].filter(isGiven);
    const condition = parts.length > 1 ? { $and: parts } : (parts[0] ?? {});
    if (method === 'count') return this.em.count(meta.class, condition as never);
    const { limit, offset } = options;
    const orderBy = copyOption(options.orderBy) ?? Utils.copy(scope.orderBy);
    const populate = [...(scope.populate ?? []), ...(options.populate || [])];
    const findOptions = { orderBy, limit, offset, populate, disableIdentityMap: false };
    const entities: object[] = await this.em.find(meta.class, condition as never, findOptions as never);
    if (this.#matched) return this.#matched.rows;
    const builder = new SharedRowBuilder();
    return freezeList(entities.map((entity) => builder.build(entity, AS_LOADED)));
  }

  /** Kept rows go to every caller, so the entities' constructors, hooks and custom types must not see this request. */
  #hideRequestFromHydration(call: ApplicationCall): void {
    // An `onLoad` hook is given the EntityManager, and through it the caller's filters.
    if (call.pinned.some(({ table }) => table.hasLoadHooks())) call.repeatable = false;
    // With this setting, MikroORM loads each relation in a further fork, whose reads are not observed.
    if (this.em.config.get('disableIdentityMap')) call.repeatable = false;
    const factory = this.em.getEntityFactory();
    const create = factory.create.bind(factory);
    factory.create = (...args) => (this.#isRepeatable ? runDetached(() => create(...args)) : create(...args));
  }
}
