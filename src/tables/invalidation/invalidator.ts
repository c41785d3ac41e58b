import type { Telemetry } from '../../base/telemetry.ts';
import type { Catalog } from '../../database/catalog/catalog.ts';
import type { Watchlist } from '../../freshness/writes/watchlist.ts';
import type { Writes } from '../../freshness/writes/writes.ts';
import type { Caches } from '../context/caches.ts';
import type { News } from '../context/process.ts';
import { currentScope } from '../context/scopes.ts';
import type { Dependents } from './dependents.ts';

export interface InvalidatorParts {
  readonly caches: Caches;
  readonly catalog: Catalog;
  readonly watchlist: Watchlist;
  readonly dependents: Dependents;
  readonly telemetry: Telemetry;
  /** Tells the other ORMs in this process. */
  tell(news: Omit<News, 'published'>): Promise<unknown> | undefined;
}

/** Expires changed tables: in this process before each call returns, and then in the stores. */
export class Invalidator {
  readonly #parts: InvalidatorParts;

  constructor(parts: InvalidatorParts) {
    this.#parts = parts;
  }

  /** Unless `certain`, the statement failed, and may have been committed all the same. */
  committed(writes: Writes, { certain }: { certain: boolean }): Promise<unknown> {
    const { caches, catalog, watchlist, telemetry, tell } = this.#parts;
    const { defines } = writes;
    if (defines) catalog.doubt();
    const written = [...writes.sure.keys()];
    const due = [...(writes.suspect ? watchlist.names : writes.maybe)];
    const suspected = due.filter((table) => !writes.sure.has(table));
    const told = tell({ written, suspected, defines, cause: 'write' });
    if (written.length + due.length === 0) return Promise.resolve();

    if (certain) caches.drop(written, writes.sure);
    else caches.expire(written);
    caches.makeDue(due);
    telemetry.emit('invalidate', { tables: [...written, ...suspected], cause: 'write' });
    return Promise.all([this.#publish(written, suspected), told]);
  }

  /** As `cache.invalidate()`. */
  async invalidate(tables: readonly string[]): Promise<void> {
    const { telemetry, tell } = this.#parts;
    this.forget(tables);
    telemetry.emit('invalidate', { tables, cause: 'manual' });
    const told = tell({ written: tables, suspected: [], defines: true, cause: 'manual' });
    await Promise.all([this.#publish(tables, []), told]);
  }

  /** Drops these tables, or all, in this ORM alone. */
  forget(tables?: readonly string[]): void {
    this.#parts.catalog.doubt();
    this.#parts.caches.drop(tables);
  }

  /** Takes in what another ORM in this process has done. */
  async hear(news: News): Promise<unknown> {
    const { caches, catalog, dependents, telemetry } = this.#parts;
    const { tables } = dependents;
    const written = news.written.filter((name) => tables.includes(name));
    const suspected = news.suspected.filter((name) => tables.includes(name));
    if (news.defines) catalog.doubt();
    if (written.length + suspected.length === 0) return;

    caches.drop(written);
    caches.suspect(suspected);
    telemetry.emit('invalidate', { tables: [...written, ...suspected], cause: news.cause });
    const isUnsent = (name: string) => !news.published.includes(name);
    return this.#publish(written.filter(isUnsent), suspected.filter(isUnsent));
  }

  /** Tells other processes, through each store that has one of these tables. */
  async #publish(written: readonly string[], suspected: readonly string[]): Promise<void> {
    const { caches, dependents } = this.#parts;
    if (caches.closed || currentScope().testing) return;
    const sent: Promise<unknown>[] = [];
    for (const [store, names] of dependents.byStore(written))
      sent.push(caches.main.versions(store).publish([...names]));
    for (const [store, names] of dependents.byStore(suspected)) {
      sent.push(caches.main.versions(store).publishSuspicion([...names]));
    }
    await Promise.all(sent);
  }
}
