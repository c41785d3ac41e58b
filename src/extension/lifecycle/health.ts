import type { FinderCacheError, FinderCacheErrorCode } from '../../base/errors.ts';
import type { CachedOrm } from './cached-orm.ts';

/** The health of one table or store. If it is failing, `code` and `problem` are those of its error. */
export type PartHealth = { ok: true } | { ok: false; code: FinderCacheErrorCode; problem: string };

/** The result of `cache.health()`, for a readiness probe. */
export interface Health {
  /** False before the ORM starts, after it closes, and while a table that answers callers cannot be loaded. */
  ok: boolean;
  /** The health of each cached table, by entity name. */
  tables: Record<string, PartHealth>;
  /** The health of each store, by name. A failing store leaves `ok` true, as its tables are reloaded once per `ttl`. */
  stores: Record<string, PartHealth>;
}

const partHealth = (error: FinderCacheError | undefined): PartHealth =>
  error ? { ok: false, code: error.code, problem: error.message } : { ok: true };

/**
 * Reports the cache's health. It also retries failed loads, as a process that is not ready gets no request that would.
 */
export function healthOf(cachedOrm: CachedOrm | undefined, { enabled }: { enabled: boolean }): Health {
  const health: Health = { ok: !!cachedOrm?.started && !cachedOrm.closed, tables: {}, stores: {} };
  for (const table of (health.ok && cachedOrm?.tables.all) || []) {
    const { store, shadow } = table.settings;
    const faults = table.faults();
    const serious = faults.filter(({ tenantSpecific }) => !tenantSpecific);
    for (const { entry } of serious) entry.retryInBackground();
    health.ok &&= serious.length === 0 || shadow || !enabled;
    health.tables[table.name] = partHealth((serious[0] ?? faults[0])?.error);
    if (health.stores[store.name]?.ok !== false) health.stores[store.name] = partHealth(table.storeFault());
  }
  return health;
}
