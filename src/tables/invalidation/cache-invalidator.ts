import type { RowWritesByTable } from '../../base/row-write.ts';
import type { Telemetry } from '../../base/telemetry.ts';
import type { CatalogCache } from '../../database/catalog/catalog-cache.ts';
import type { TableWatchlist } from '../../freshness/writes/table-watchlist.ts';
import type { WriteSet } from '../../freshness/writes/write-set.ts';
import type { OrmCaches } from '../context/orm-caches.ts';
import type { InvalidationNotice } from '../context/process.ts';
import { currentScope } from '../context/scopes.ts';
import type { DependencyRegistry } from './dependency-registry.ts';

interface CacheInvalidatorParts {
  readonly caches: OrmCaches;
  readonly catalog: CatalogCache;
  readonly watchlist: TableWatchlist;
  readonly dependents: DependencyRegistry;
  readonly telemetry: Telemetry;
  /** Tells the other ORMs in this process that are on the same database. */
  notifyPeers(notice: Omit<InvalidationNotice, 'published'>): Promise<unknown> | undefined;
}

/** Invalidates changed tables: at once in this ORM and its peers, and then in the stores, for other processes. */
export class CacheInvalidator {
  readonly #parts: CacheInvalidatorParts;

  constructor(parts: CacheInvalidatorParts) {
    this.#parts = parts;
  }

  /** Invalidates what a commit has written. If not `certain`, the writes only may have been committed. */
  committed(writes: WriteSet, { certain }: { certain: boolean }): Promise<unknown> {
    const { caches, catalog, watchlist, telemetry, notifyPeers } = this.#parts;
    if (writes.changesCatalog) catalog.markStale();
    const written = [...writes.written.keys()];
    const due = [...(writes.suspect ? watchlist.names : writes.maybeWritten)];
    const suspected = due.filter((table) => !writes.written.has(table));
    const rows: RowWritesByTable = new Map(
      [...writes.written].flatMap(([table, { rows }]) =>
        certain && rows && !due.includes(table) ? [[table, rows]] : [],
      ),
    );
    const notified = notifyPeers({ written, suspected, rows, defines: writes.changesCatalog, cause: 'write' });
    if (written.length + due.length === 0) return Promise.resolve();

    if (certain) caches.drop(written, writes.written);
    else caches.expire(written);
    caches.makeDue(due);
    telemetry.emit('invalidate', { tables: [...written, ...suspected], cause: 'write' });
    return Promise.all([this.#publish(written, suspected, rows), notified]);
  }

  /** Invalidates these tables everywhere, for `cache.invalidate()`. */
  async invalidate(tables: readonly string[]): Promise<void> {
    const { telemetry, notifyPeers } = this.#parts;
    this.forget(tables);
    telemetry.emit('invalidate', { tables, cause: 'manual' });
    const notified = notifyPeers({ written: tables, suspected: [], defines: true, cause: 'manual' });
    await Promise.all([this.#publish(tables, []), notified]);
  }

  /** Drops these tables, or all tables, in this ORM alone. */
  forget(tables?: readonly string[]): void {
    this.#parts.catalog.markStale();
    this.#parts.caches.drop(tables);
  }

  /** Invalidates what another ORM in this process has changed, and publishes the changes that the sender does not. */
  async applyNotice(notice: InvalidationNotice): Promise<unknown> {
    const { caches, catalog, dependents, telemetry } = this.#parts;
    const { tables } = dependents;
    const written = notice.written.filter((name) => tables.includes(name));
    const suspected = notice.suspected.filter((name) => tables.includes(name));
    if (notice.defines) catalog.markStale();
    if (written.length + suspected.length === 0) return;

    caches.drop(written, new Map(written.map((table) => [table, { rows: notice.rows?.get(table)?.slice() }])));
    caches.suspect(suspected);
    telemetry.emit('invalidate', { tables: [...written, ...suspected], cause: notice.cause });
    const isUnsent = (name: string) => !notice.published.includes(name);
    return this.#publish(written.filter(isUnsent), suspected.filter(isUnsent));
  }

  /**
   * Tells other processes, through each store that versions one of these tables. Nothing is published inside
   * `testing()`.
   */
  async #publish(written: readonly string[], suspected: readonly string[], rows?: RowWritesByTable): Promise<void> {
    const { caches, dependents } = this.#parts;
    if (caches.closed || currentScope().testing) return;
    const sent: Promise<unknown>[] = [];
    for (const [store, names] of dependents.byStore(written))
      sent.push(caches.main.trackerFor(store).publish([...names], rows));
    for (const [store, names] of dependents.byStore(suspected)) {
      sent.push(caches.main.trackerFor(store).publishSuspicion([...names]));
    }
    await Promise.all(sent);
  }
}
