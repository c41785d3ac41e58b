import type { FinderCacheError, FinderCacheErrorCode } from '../../base/errors.ts';
import type { CachedOrm } from './cached-orm.ts';

/** Of one table or store. */
export type PartHealth = { ok: true } | { ok: false; code: FinderCacheErrorCode; problem: string };

export interface Health {
  /** False while a table that callers are answered from cannot be loaded, before the ORM starts, and after it closes. */
  ok: boolean;
  /** By entity. */
  tables: Record<string, PartHealth>;
  /** By name. One that fails leaves the cache `ok`, as its tables are reloaded each `ttl` instead. */
  stores: Record<string, PartHealth>;
}

const partHealth = (error: FinderCacheError | undefined): PartHealth =>
  error ? { ok: false, code: error.code, problem: error.message } : { ok: true };

/** Also has the tables that fail tried again, since a process that is not ready gets no request that would. */
export function healthOf(cachedOrm: CachedOrm | undefined, { enabled }: { enabled: boolean }): Health {
  const health: Health = { ok: !!cachedOrm?.started && !cachedOrm.closed, tables: {}, stores: {} };
  for (const table of (health.ok && cachedOrm?.tables.all) || []) {
    const { store, shadow } = table.settings;
    const faults = table.faults();
    const grave = faults.filter(({ tenantSpecific: ofTenant }) => !ofTenant);
    for (const { entry: keeper } of grave) keeper.retryInBackground();
    health.ok &&= grave.length === 0 || shadow || !enabled;
    health.tables[table.name] = partHealth((grave[0] ?? faults[0])?.error);
    if (health.stores[store.name]?.ok !== false) health.stores[store.name] = partHealth(table.storeFault());
  }
  return health;
}
