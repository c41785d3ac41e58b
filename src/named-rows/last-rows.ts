import type { EntityManager } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { Bypass, bypassOrRethrow, throwIfBypass } from '../base/bypass.ts';
import { FinderCacheError } from '../base/errors.ts';
import { getOrInsert } from '../base/maps.ts';
import { valueIfReady } from '../base/maybe-async.ts';
import { readAllInSql } from '../finder/sql-lookups.ts';
import { managerStateOf } from '../mikro-orm/manager-state.ts';
import { normalizeSchema } from '../mikro-orm/table-names.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import type { AdmissionClaim } from '../tables/context/admission-policy.ts';
import type { CacheSet } from '../tables/context/cache-set.ts';
import type { Caller } from '../tables/context/caller-gate.ts';
import { FilterMemo } from '../tables/context/filter-memo.ts';
import { currentScope } from '../tables/context/scopes.ts';
import type { IndexedRows } from '../tables/snapshot/indexed-rows.ts';
import type { TableSnapshot } from '../tables/snapshot/table-snapshot.ts';
import type { TableEntry } from '../tables/tenant-view-entry.ts';
import type { RowsDeclaration } from './declaration.ts';
import { NameIndex } from './name-index.ts';

/** The last rows are kept for this many schemas and sets of filter conditions, or for `maxSnapshots` if that is more. */
const MAX_CONTEXTS = 10_000;
/** A check or load that has failed, or has not ended, is asked for again after this long. */
const RETRY_MS = 1000;

const ASYNC_FILTER = new Bypass('filter', 'a filter is async');
const STRAY_CONNECTION = new Bypass('session-context', 'a pooled connection has a transaction or settings');
const ROWS_MODE = new Bypass('option', "the table has mode: 'rows'");

/** A caller's schema and filter conditions. */
interface RowsContext {
  readonly key: string;
  readonly schema: string | undefined;
  /** Undefined if the cache is closed, or has no room. */
  entry(claim: AdmissionClaim): TableEntry | undefined;
}

/** A time, and how often the table had been invalidated by then. */
interface Moment {
  readonly at: number;
  readonly invalidations: number;
}

/**
 * Gives one declaration's rows of one table to callers that cannot wait. SQL is no way out for them, so they use the
 * table's cache entries even where a finder would bypass those, and get the last rows while an entry is not fresh.
 */
export class LastRows {
  readonly table: CachedTable;
  /** The last entry of `#bySnapshot` that was used, remembered to spare warm calls a map. */
  #snapshot: TableSnapshot | undefined = undefined;
  #index: NameIndex | undefined = undefined;
  readonly #declaration: RowsDeclaration;
  readonly #bySnapshot = new WeakMap<TableSnapshot, NameIndex>();
  /** The last rows, and when they were `current`. All `testing()` calls share these, as their own caches start empty. */
  readonly #byContext: LRUCache<string, { readonly index: NameIndex; readonly current: Moment }>;
  /** The rows that were loaded inside a transaction, which nobody else may see. */
  readonly #byTransaction = new WeakMap<object, Map<string, NameIndex>>();
  readonly #refreshedAt = new WeakMap<TableEntry, number>();

  constructor(declaration: RowsDeclaration, table: CachedTable) {
    this.table = table;
    this.#declaration = declaration;
    const maxSize = Math.max(MAX_CONTEXTS, table.settings.maxSnapshots);
    this.#byContext = new LRUCache({ maxSize, sizeCalculation: () => 1 });
  }

  /** The hot path: the rows of the snapshot that a finder would use without waiting, if they have been indexed. */
  current(em: EntityManager | undefined): NameIndex | undefined {
    const snapshot = this.table.currentSnapshot(em);
    if (snapshot === undefined) return undefined;
    if (snapshot !== this.#snapshot || this.#index === undefined) {
      this.#snapshot = snapshot;
      this.#index = this.#bySnapshot.get(snapshot);
    }
    return this.#index;
  }

  /** The last rows for this caller. Starts a check or a load if they are not fresh, and throws if there are none. */
  last(em: EntityManager | undefined): NameIndex {
    const { callers, name } = this.table;
    try {
      const caller = callers.resolve(em);
      const context = this.#contextOf(caller.em);
      const transaction = callers.outermostTransaction(caller);
      const own = transaction && this.#byTransaction.get(transaction)?.get(context.key);
      const index = own ?? this.#committed(caller, context);
      if (index) return index;
    } catch (caught) {
      const message = `The named rows cannot be read without waiting, as ${bypassOrRethrow(caught).detail} Otherwise use find(name).`;
      throw new FinderCacheError('UNSUPPORTED', message, { entity: name });
    }
    const message =
      'The named rows are not loaded yet. Await sync(em) or cache.warm() first, in this schema and with these filters. In a declaration, use ref(name).';
    throw new FinderCacheError('NOT_CACHED', message, { entity: name });
  }

  /**
   * Loads the caller's rows, and once more if they are not `asExpected`. A failure is reported and not thrown, as the
   * caller's own work has succeeded.
   */
  async load(em: EntityManager | undefined, asExpected = (_index: NameIndex) => true): Promise<void> {
    const { table } = this;
    try {
      const caller = table.callers.resolve(em);
      const context = this.#contextOf(caller.em);
      const transaction = table.callers.outermostTransaction(caller);
      if (transaction) {
        const index = new NameIndex(this.#declaration, table, await readAllInSql(table, caller), context.schema);
        getOrInsert(this.#byTransaction, transaction, () => new Map()).set(context.key, index);
        return;
      }
      throwIfBypass(table.callers.otherRowsObstacle(caller, table));
      const entry = context.entry('load');
      if (!entry) return;
      const snapshot = await this.#read(entry);
      if (asExpected(this.#keep(context, snapshot))) return;
      entry.outdated(snapshot);
      this.#keep(context, await this.#read(entry));
    } catch (error) {
      this.#report(error);
    }
  }

  #committed(caller: Caller, context: RowsContext): NameIndex | undefined {
    const { table } = this;
    throwIfBypass(table.callers.otherRowsObstacle(caller, table));
    const last = this.#byContext.get(context.key);
    // Past `maxSnapshots`, a tenant evicts another only when its rows are due.
    const entry = context.entry(this.#isDue(context) ? 'load' : 'look');
    const fresh = entry?.fresh();
    if (fresh) {
      // This opens the hot path for callers like this one, where a finder's would be open.
      valueIfReady(table.entrySelector.choose(caller, 'look'));
      return this.#keep(context, fresh);
    }
    const snapshot = entry?.value ?? (last ? undefined : this.#outsideTests(caller.em));
    const index = snapshot ? this.#keep(context, snapshot, last?.current) : last?.index;
    // A needless load could outlive its test, and `schema.clear()` on MySQL fails beside any other statement.
    const isNeedless = currentScope().testing && !entry?.value && !this.#isDue(context);
    if (entry && !isNeedless) this.#refresh(context, entry, index);
    return index;
  }

  #now(): Moment {
    const { database, callers, sourceNames } = this.table;
    return { at: database.clock.now(), invalidations: callers.caches.invalidationsOf(sourceNames) };
  }

  /** Whether there are no last rows, or `ttl` has passed or this process has written since they were current. */
  #isDue({ key }: RowsContext): boolean {
    const [then, now] = [this.#byContext.peek(key)?.current, this.#now()];
    return then?.invalidations !== now.invalidations || Math.abs(now.at - then.at) >= this.table.settings.ttl;
  }

  /** What was loaded before `testing()` began. Asking an unused cache set for it would open the real store. */
  #outsideTests(em: EntityManager): TableSnapshot | undefined {
    const { main } = this.table.callers.caches;
    return main.entriesOf(this.table).length > 0 ? this.#contextOf(em, main).entry('look')?.value : undefined;
  }

  #refresh(context: RowsContext, entry: TableEntry, last: NameIndex | undefined): void {
    const obstacle = entry.loadObstacle();
    if (obstacle && !obstacle.transient && !(last && obstacle.reason === 'max-rows')) {
      // The rows may no longer be the same for every caller, as under row-level security.
      this.#byContext.delete(context.key);
      throw obstacle;
    }
    const now = this.#now();
    if (obstacle || Math.abs(now.at - (this.#refreshedAt.get(entry) ?? -Infinity)) < RETRY_MS) return;
    this.#refreshedAt.set(entry, now.at);
    const keep = (snapshot: TableSnapshot) => {
      // Rows that were kept meanwhile may be newer, as when the next test has synced.
      if (this.#byContext.peek(context.key)?.index === last) this.#keep(context, snapshot, now);
      this.#refreshedAt.delete(entry);
    };
    this.#read(entry)
      .then(keep)
      .catch((error) => this.#report(error));
  }

  /** Rows that may have come from a connection with other settings, such as another search path, must not be kept. */
  async #read(entry: TableEntry): Promise<TableSnapshot> {
    const { pool } = this.table.database;
    const { stray, strays } = pool;
    const snapshot = stray ? undefined : await entry.warm();
    if (!snapshot || pool.strays !== strays) throw STRAY_CONNECTION;
    return snapshot;
  }

  #keep(context: RowsContext, snapshot: TableSnapshot, current = this.#now()): NameIndex {
    const make = () => new NameIndex(this.#declaration, this.table, snapshot.whole as IndexedRows, context.schema);
    const index = getOrInsert(this.#bySnapshot, snapshot, make);
    this.#byContext.set(context.key, { index, current });
    return index;
  }

  #report(error: unknown): void {
    const { monitor } = this.table;
    if (error instanceof FinderCacheError) monitor.report(error);
    else if (!(error instanceof Bypass)) monitor.loadFailed(error, 'the named rows stay as they were');
  }

  /** Throws a `Bypass` if memory cannot tell which rows this EntityManager sees. */
  #contextOf(em: EntityManager, caches: CacheSet | undefined = this.#cachesInScope()): RowsContext {
    const { table } = this;
    throwIfBypass(table.rowsMode ? ROWS_MODE : (table.refusal ?? table.loadSpec.rowRefusal));
    const state = managerStateOf(em);
    const entryStore = caches && table.entrySelector.entryStoreIn(caches);
    const filters = valueIfReady((entryStore?.filterMemo ?? new FilterMemo(table, 1)).find(em, state))?.filters;
    if (!filters) throw ASYNC_FILTER;
    const schema = normalizeSchema(table.orm, table.loadSpec.sources, state.schema);
    const entry = (claim: AdmissionClaim) => {
      const slot = entryStore?.slotFor(table.placementFor({ em, schema, filters, entryStore }), claim);
      return slot instanceof Bypass ? undefined : slot?.entry;
    };
    return { key: `${schema ?? ''}\0${filters.key}`, schema, entry };
  }

  #cachesInScope(): CacheSet | undefined {
    return this.table.callers.caches.setFor(currentScope());
  }
}
