import { messageOf } from '../base/errors.ts';
import type { Database } from '../database/database.ts';
import type { CachedOrm } from '../extension/lifecycle/cached-orm.ts';
import type { VersionStore } from '../freshness/store.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { type Outcome, tablesNamed } from './command.ts';
import { byStore, withSession } from './store.ts';

type Result = [status: 'expired' | 'polled' | 'failed', message: string];

async function expire(database: Database, store: VersionStore, names: readonly string[]): Promise<Result> {
  if (store.name === 'memory') {
    return ['failed', 'the memory store reaches no other process. Restart them, or use redisStore().'];
  }
  return withSession(database, store, async (session): Promise<Result> => {
    if (session.fingerprints && !session.ready) {
      return ['polled', "nothing was sent. Each process sees changed rows within its ttl; use 'listen' for sooner."];
    }
    await session.bump(names);
    return ['expired', 'expired.'];
  }).catch((error) => ['failed', `the ${store.name} store failed: ${messageOf(error)}.`]);
}

export async function invalidate(cachedOrm: CachedOrm, entities: readonly string[]): Promise<Outcome> {
  const chosen = new Set(tablesNamed(cachedOrm, entities).flatMap(({ ownNames }) => ownNames));
  // A table that depends on a chosen one may keep its version in another store.
  const namesOf = ({ sourceNames }: CachedTable) => sourceNames.filter((n) => entities.length === 0 || chosen.has(n));
  const results = [];
  for (const [store, group] of byStore(cachedOrm.tables.all)) {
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
