import { systemClock, withDeadline } from '../base/clock.ts';
import { groupBy } from '../base/maps.ts';
import type { PrimaryDatabase } from '../database/primary-database.ts';
import type { StoreSession, VersionStore } from '../freshness/store.ts';
import { openStoreSession } from '../freshness/stores/open.ts';
import type { CachedTable } from '../tables/cached-table.ts';

/** Far longer than a lookup would wait, because the connection is new and nothing is retried. */
const DEADLINE_MS = 10_000;

export const groupByStore = (tables: readonly CachedTable[]) => groupBy(tables, ({ settings }) => settings.store);

/** Runs `use` on a new session of the store. Unlike the cache, which carries on, this rejects on any fault. */
export async function withStoreSession<T>(
  database: PrimaryDatabase,
  store: VersionStore,
  use: (session: StoreSession) => Promise<T>,
) {
  const faults: unknown[] = [];
  const session = openStoreSession(store, database, { changed() {}, failed: (error) => faults.push(error) });
  const work = async () => {
    await session.ready;
    if (faults.length > 0) throw faults[0];
    return use(session);
  };
  const close = () => withDeadline(systemClock, DEADLINE_MS, session.close());
  const result = await withDeadline(systemClock, DEADLINE_MS, work()).finally(close);
  if (faults.length > 0) throw faults[0];
  return result;
}
