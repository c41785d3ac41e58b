import { type EntityManager, FlushMode, Utils } from '@mikro-orm/core';
import { approximateBytes } from '../base/approximate-bytes.ts';
import { runDetached } from '../base/detached.ts';
import { checkOptions, isNameList, type OptionRule, optionRules } from '../base/option-rules.ts';
import type { RowData } from '../base/sql-types.ts';
import { isPlainObject } from '../base/structural-key.ts';
import type { ApplicationCall } from '../extension/entity-manager/application-call.ts';
import { copyOption } from '../extension/entity-manager/detach-read.ts';
import type { DriverRead, SendRead } from '../extension/entity-manager/driver-read.ts';
import { type QueryObserver, queryObservers } from '../extension/entity-manager/query-manager.ts';
import { type SnapshotStamp, stampsOf } from '../extension/entity-manager/snapshot-stamps.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { ReadContext } from '../tables/context/read-context.ts';
import { AS_LOADED, SharedRowBuilder } from '../tables/shared-rows/shared-row-builder.ts';
import type { SharedRows } from '../tables/snapshot/indexed-rows.ts';
import type { FinderTarget } from './lookup-kinds.ts';
import { matchSharedRows } from './match-shared-rows.ts';

interface QueryOptions {
  readonly orderBy?: object;
  readonly limit?: number;
  readonly offset?: number;
  readonly populate?: readonly string[] | false;
}

/** The arguments of a finder's `query` or `count`. */
export interface FinderQuery {
  readonly method: 'find' | 'count';
  readonly where: unknown;
  readonly options: QueryOptions | undefined;
}

export type QueryAnswer = SharedRows | number;

const wholeNumber: OptionRule = ['a whole number, 0 or more', (v) => Number.isSafeInteger(v) && (v as number) >= 0];
const OPTIONS: Record<keyof QueryOptions, OptionRule> = {
  orderBy: optionRules.order,
  limit: wholeNumber,
  offset: wholeNumber,
  populate: ['an array of property paths', (v) => v === false || isNameList(v)],
};

export function checkQuery({ name }: CachedTable, query: FinderQuery): FinderQuery {
  if (query.options !== undefined) checkOptions('query()', query.options, OPTIONS, name);
  return query;
}

/** A shared row and its serialised form weigh about this many times as much as the driver's row. */
const ROW_WEIGHT = 3;

const noResultCache = async () => undefined;
const isGiven = (where: unknown) => where != null && !(isPlainObject(where) && Reflect.ownKeys(where).length === 0);

/**
 * Makes one query as an EntityManager read in a private fork, so that it is understood, served, compared with SQL and
 * explained exactly as `em.find` is. It watches the driver's reads to learn whether their answer may be kept.
 */
export class QueryRun implements QueryObserver {
  readonly em: EntityManager;
  readonly sampled: boolean;
  context: ReadContext | undefined = undefined;
  sentSql = false;
  /** The size of the answer. */
  bytes = 0;
  #call: ApplicationCall | undefined = undefined;
  #populates = false;
  /** The finders' own rows, if they can stand for the result. Then MikroORM gets nothing to hydrate. */
  #matched: SharedRows | undefined = undefined;
  readonly #target: FinderTarget;
  readonly #replica: boolean;

  constructor(
    target: FinderTarget,
    caller: EntityManager,
    { sampled, replica }: { sampled: boolean; replica: boolean },
  ) {
    this.em = caller.fork({
      disableContextResolution: true,
      flushMode: FlushMode.COMMIT,
      keepTransactionContext: true,
    });
    // MikroORM's result cache could hold old rows.
    if (caller.config.get('resultCache').global)
      Object.assign(this.em, { tryCache: noResultCache, storeCache: noResultCache });
    this.sampled = sampled;
    this.#target = target;
    this.#replica = replica;
    queryObservers.set(this.em, this);
  }

  /** The snapshots from which the answer follows. Undefined if it depends on anything else. */
  get stamps(): SnapshotStamp[] | undefined {
    return this.#isRepeatable ? stampsOf((this.#call as ApplicationCall).pinned) : undefined;
  }

  async read({ method, where, options = {} }: FinderQuery): Promise<QueryAnswer> {
    const { table, spec } = this.#target;
    const { meta, options: scope } = table;
    const parts = [Utils.copy(scope.where), Utils.copy(spec.where), copyOption(where)].filter(isGiven);
    const condition = parts.length > 1 ? { $and: parts } : (parts[0] ?? {});
    if (method === 'count') return this.em.count(meta.class, condition as never);
    const { limit, offset } = options;
    const orderBy = copyOption(options.orderBy) ?? Utils.copy(scope.orderBy);
    const populate = [...(scope.populate ?? []), ...(options.populate || [])];
    this.#populates = populate.length > 0;
    const findOptions = { orderBy, limit, offset, populate, disableIdentityMap: false };
    const entities: object[] = await this.em.find(meta.class, condition as never, findOptions as never);
    if (this.#matched) return this.#matched;
    const builder = new SharedRowBuilder();
    return Object.freeze(entities.map((entity) => builder.build(entity, AS_LOADED)));
  }

  async observe<T>(read: DriverRead, serve: (send: SendRead<T>) => Promise<T>, send: SendRead<T>): Promise<T> {
    const isFirst = this.#call === undefined;
    this.#call ??= read.call;
    // The snapshots of two calls need not be of one moment.
    if (read.call !== this.#call) this.#call.repeatable = false;
    const answer = await serve((where, options) => send(where, this.sending(options)));
    if (!Array.isArray(answer) || answer.length === 0) return answer;
    if (isFirst && !this.#populates && read.call.usedSnapshots)
      this.#matched = await matchSharedRows(this.#target.table, read, answer as RowData[]);
    if (this.#isRepeatable) this.bytes += approximateBytes(answer) * (this.#matched ? 1 : ROW_WEIGHT);
    if (this.#matched) return [] as T;
    if (isFirst) this.#hideRequestFromHydration(this.#call);
    return answer;
  }

  sending<Options extends object>(options: Options): Options {
    this.sentSql = true;
    return this.#replica ? options : { ...options, connectionType: 'write' };
  }

  get #isRepeatable(): boolean {
    return !this.sentSql && !!this.#call?.repeatable;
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
