import { type EntityManager, EventType, TransactionContext, Utils } from '@mikro-orm/core';
import { copyRowData } from '../base/copy.ts';
import { runDetached } from '../base/detached.ts';
import { getOrInsert } from '../base/maps.ts';
import type { Query, RowData } from '../base/sql-types.ts';
import { addedFilters } from '../mikro-orm/added-filters.ts';
import { filtersRelationsUniformly, inheritanceOf, preparedOptions } from '../mikro-orm/compat.ts';
import { isToMany } from '../mikro-orm/metadata.ts';
import { forkOwnManager } from '../mikro-orm/own-manager.ts';
import type { Caller } from './context/caller-gate.ts';
import { type EvaluatedFilters, filtersCanHide, imposeFilters } from './context/filters.ts';
import type { DeclaredTable } from './declared-table.ts';
import type { LoadDelivery } from './load-statement.ts';
import { SharedRowBuilder } from './shared-rows/shared-row-builder.ts';
import type { FetchedRows } from './snapshot/indexed-rows.ts';

/** A find option that makes the driver's hook hand that one query to a `FindInterceptor`, which gets the raw rows. */
export const INTERCEPT_FIND = Symbol('finderCache.intercept');
export type FindInterceptor = (where: object, run: DriverFind) => Promise<RowData[]>;
/** Runs the driver's own `find`. `overrides` replace find options that the EntityManager has filled in. */
type DriverFind = (where: object, delivery: LoadDelivery, overrides?: object) => Promise<RowData[]>;

/** Which rows a snapshot holds. */
export interface RowSelection {
  /** Undefined for the ORM's default schema. */
  readonly schema: string | undefined;
  readonly filters: EvaluatedFilters;
  /** True for the finders' rows, with the table's `where`, `orderBy` and `populate`. False for all the bare rows. */
  readonly scoped: boolean;
}

/** Whether a selection belongs to no one tenant: it has the default schema, and no filter that takes parameters. */
export const isCommonSelection = ({ schema, filters }: RowSelection) =>
  schema === undefined && filters.clauses.every(({ filter }) => filter.fixed);

export interface FetchOptions extends LoadDelivery {
  /** A condition as users write it, which the EntityManager processes. */
  readonly where?: object | undefined;
  /** A condition in column values, which goes straight to the driver. */
  readonly keys?: object;
  readonly limit?: number;
  readonly offset?: number;
}

interface HydrationOptions {
  /** Whether MikroORM gets the rows too, to make entities of them. */
  readonly hydrate: boolean;
  readonly fields?: string[];
}

const andKeys = (where: object | undefined, keys: object) =>
  Reflect.ownKeys(where ?? {}).length > 0 ? { $and: [where, keys] } : keys;

/** For each table, an EntityManager that holds nothing between two calls, so that all callers can use it. */
const idleManagers = new WeakMap<DeclaredTable, EntityManager>();

function withoutContext(em: EntityManager, schema: string | undefined): EntityManager {
  em.clearSessionContext?.();
  return Object.assign(em, { signal: undefined, schema });
}

/** Reads the rows of a cached entity from the database, through MikroORM, in a private EntityManager. */
export class RowFetcher {
  /** Reads use the primary. Only a lookup for one caller may switch to a replica, when the primary has failed. */
  connectionType: 'read' | 'write' = 'write';
  readonly #table: DeclaredTable;
  readonly #parent: EntityManager;
  readonly #selection: RowSelection | undefined;
  readonly #transaction: object | undefined;

  /** A fetcher for the rows of `selection`, independent of any caller. */
  static forSelection(table: DeclaredTable, selection: RowSelection, transaction?: object): RowFetcher {
    return new RowFetcher(table, table.orm.em, selection, transaction);
  }

  /**
   * A fetcher for the rows that the caller's EntityManager would read, with its schema, filters and session context.
   */
  static forCaller(table: DeclaredTable, { em, transaction }: Caller): RowFetcher {
    return new RowFetcher(table, em, undefined, transaction);
  }

  private constructor(table: DeclaredTable, parent: EntityManager, selection?: RowSelection, transaction?: object) {
    this.#table = table;
    this.#parent = parent;
    this.#selection = selection;
    this.#transaction = transaction;
  }

  get schema(): string | undefined {
    return this.#selection ? this.#selection.schema : this.#parent.schema;
  }

  /** Whether a filter can hide the target of a relation, so that the relation reads as null. */
  get filtersRelations(): boolean {
    const { meta } = this.#table;
    const filters = this.#selection?.filters;
    return meta.relations.some(({ targetMeta }) => !filters || filtersCanHide(filters, targetMeta));
  }

  readonly query: Query = (sql, params) => this.#table.database.query(sql, params, this.#transaction);

  /**
   * Whether a read failed only because a key was not of its column's type. In a transaction the answer is always no, as
   * the error has aborted it.
   */
  isOnlyBadValue(error: unknown): boolean {
    return !this.#transaction && this.#table.database.dialect.isBadValue(error);
  }

  /** Reads the rows. Unless they need further queries or async hooks, each is hydrated only when it is first used. */
  async rows(fetchOptions: FetchOptions = {}): Promise<FetchedRows> {
    const { loadSpec } = this.#table;
    const { keys, where } = fetchOptions;
    const eager =
      this.#scoped && (loadSpec.populateTree.size > 0 || this.filtersRelations || this.#table.hasLoadHooks());
    if (!eager && keys && !where && this.#isPlain()) return this.#findByDriver(keys);
    const em = this.#fork();
    const { data, entities } = await this.#find(em, fetchOptions, { hydrate: eager });
    if (eager) {
      const builder = new SharedRowBuilder();
      const rows = entities.map((entity, i) => builder.build(entity, loadSpec.populateTree, data[i]));
      return { data, build: (position) => rows[position] };
    }
    em.resetTransactionContext();
    const hydrate = this.hydrator(em);
    return { data, build: (position) => hydrate(data[position]) };
  }

  /** Returns a function that makes a shared row from a bare one. */
  hydrator(em = this.#fork()): (data: RowData) => object {
    const { meta, loadSpec } = this.#table;
    const hydrate = (data: RowData) => {
      try {
        const options = { merge: true, convertCustomTypes: true, schema: this.schema };
        const entity = em.getEntityFactory().create(meta.class, copyRowData(data), options);
        return new SharedRowBuilder().build(entity, loadSpec.populateTree, data);
      } finally {
        em.clear();
      }
    };
    // A selection's rows go to every caller, so hooks and custom types must not see the current request.
    return this.#selection ? (data) => runDetached(() => hydrate(data)) : hydrate;
  }

  /** The primary keys of the rows that also meet `where`, in the form that the table's `identify` gives. */
  async identities(where: object): Promise<string[]> {
    const { data } = await this.#find(
      this.#fork(),
      { where },
      { hydrate: false, fields: this.#table.meta.primaryKeys },
    );
    return data.map(this.#table.identify);
  }

  get #scoped(): boolean {
    return this.#selection?.scoped ?? true;
  }

  #fork(): EntityManager {
    const selection = this.#selection;
    const em = forkOwnManager(this.#parent);
    if (selection) imposeFilters(withoutContext(em, selection.schema), selection.filters);
    if (this.#transaction) em.setTransactionContext(this.#transaction);
    return em;
  }

  /** Whether the caller's `em.find` would add no condition, join, order or session, and no hook would see its fork. */
  #isPlain(): boolean {
    const { meta, options, orm } = this.#table;
    const parent = this.#parent;
    if (this.#selection || orm.config.get('entityManager') || parent.getSessionContext?.()) return false;
    if (meta.relations.length > 0 || inheritanceOf(meta) || meta.orderBy || options.where || options.orderBy)
      return false;
    if ([parent, orm.em].some((em) => em.getEventManager().hasListeners(EventType.onInit, meta))) return false;
    return [meta.filters, orm.config.get('filters'), addedFilters(parent)].every((some) => Utils.isEmpty(some));
  }

  /** Sends the same statement as `#find`, without the fork and the preparation that take a good part of a lookup's time. */
  async #findByDriver(keys: object): Promise<FetchedRows> {
    const table = this.#table;
    const em = getOrInsert(idleManagers, table, () => withoutContext(forkOwnManager(table.orm.em), undefined));
    const intercept: FindInterceptor = (where, run) => run(where, {});
    const given = { em, ctx: this.#transaction, connectionType: this.connectionType, [INTERCEPT_FIND]: intercept };
    const data = await em.getDriver().find(table.meta.class, keys, preparedOptions(this.#parent, given));
    const hydrate = this.hydrator(em);
    return { data, build: (position) => hydrate(data[position]) };
  }

  async #find(em: EntityManager, fetchOptions: FetchOptions, { hydrate, fields }: HydrationOptions) {
    const { where, keys, limit, offset, ...delivery } = fetchOptions;
    const { meta, loadSpec, options, settings, identify, unscoped } = this.#table;
    const scope = this.#scoped ? options : {};
    let data: RowData[] = [];
    // A condition on a collection joins it, which repeats rows.
    const mayRepeat = this.#scoped && (loadSpec.sources.length > 1 || meta.relations.some(isToMany));
    // Bare rows are loaded in scan order, unless finders share them and so need the entity's default order.
    const overrides = this.#scoped || unscoped || settings.ties === 'key' ? undefined : { orderBy: [] };
    const intercept: FindInterceptor = async (processed, run) => {
      data = await run(keys ? andKeys(processed, keys) : processed, delivery, overrides);
      if (mayRepeat) data = [...new Map(data.map((row) => [identify(row), row])).values()];
      return hydrate ? data.map(copyRowData) : [];
    };
    const conditions = [scope.where, where].filter(Boolean).map((condition) => Utils.copy(condition));
    const asCaller = !this.#selection && (loadSpec.needsJoins || !filtersRelationsUniformly(this.#table.orm));
    const findOptions = {
      connectionType: this.connectionType,
      disableIdentityMap: false,
      // For no order, MikroORM would put an empty one here, and then take the time to process it.
      orderBy: Utils.copy(scope.orderBy ?? []),
      populate: hydrate ? [...loadSpec.populate] : false,
      populateWhere: 'all',
      strategy: asCaller ? undefined : 'select-in',
      exclude: hydrate && loadSpec.exclude.length > 0 ? loadSpec.exclude : undefined,
      fields,
      limit,
      offset,
      // The computed key comes last, or V8 would define each property after it at run time.
      [INTERCEPT_FIND]: intercept,
    };
    const condition = conditions.length > 1 ? { $and: conditions } : (conditions[0] ?? {});
    // A hook that runs a query must use this EntityManager, and so the connection that the load holds.
    const entities = await TransactionContext.create(em, () => em.find(meta.class, condition, findOptions as never));
    return { data, entities: entities as object[] };
  }
}
