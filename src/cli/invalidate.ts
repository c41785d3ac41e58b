import { messageOf } from '../base/errors.ts';
import type { PrimaryDatabase } from '../database/primary-database.ts';
import type { CachedOrm } from '../extension/lifecycle/cached-orm.ts';
import type { VersionStore } from '../freshness/store.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { type CommandOutcome, tablesNamed } from './command.ts';
import { groupByStore, withStoreSession } from './store-session.ts';

type ExpiryResult = [status: 'expired' | 'polled' | 'failed', message: string];

async function expire(database: PrimaryDatabase, store: VersionStore, names: readonly string[]): Promise<ExpiryResult> {
  if (store.name === 'memory') {
    return ['failed', 'the memory store reaches no other process. Restart them, or use redisStore().'];
  }
  return withStoreSession(database, store, async (session): Promise<ExpiryResult> => {
    if (session.fingerprints && !session.ready) {
      return ['polled', "nothing was sent. Each process sees changed rows within its ttl; use 'listen' for sooner."];
    }
    await session.bump(names);
    return ['expired', 'expired.'];
  }).catch((error) => ['failed', `the ${store.name} store failed: ${messageOf(error)}.`]);
}

/** The `invalidate` command: changes the versions of these entities' tables, or of all, in each store. */
export async function runInvalidate(cachedOrm: CachedOrm, entities: readonly string[]): Promise<CommandOutcome> {
  const chosen = new Set(tablesNamed(cachedOrm, entities).flatMap(({ ownTableNames }) => ownTableNames));
  // Every store is considered, as a table that depends on a chosen one may keep its versions in another store.
  const namesOf = ({ sourceNames }: CachedTable) => sourceNames.filter((n) => entities.length === 0 || chosen.has(n));
  const results = [];
  for (const [store, group] of groupByStore(cachedOrm.tables.all)) {
    const tables = [...new Set(group.flatMap(namesOf))];
    if (tables.length === 0) continue;
    const [status, message] = await expire(cachedOrm.database, store, tables);
    results.push({ store: store.name, tables, status, message });
  }
  return {
    ok: results.every(({ status }) => status !== 'failed'),
    text: results.map(({ tables, message }) => `${tables.join(', ')}: ${message}`).join('\n'),
    data: { results },
  };
}
