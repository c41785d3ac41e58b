import { Bypass } from '../../base/bypass.ts';
import { runDetached } from '../../base/detached.ts';
import type { Query } from '../../base/sql-types.ts';
import { catalogUnreadableError } from '../../database/catalog/catalog-cache.ts';
import { ConnectionProvider } from '../../database/connection-provider.ts';
import type { PrimaryDatabase } from '../../database/primary-database.ts';
import { CatalogRefresher } from './catalog-refresher.ts';
import type { TransactionTrackerHost } from './transaction-tracker.ts';
import { TransactionTracker } from './transaction-tracker.ts';
import { UnansweredWrites } from './unanswered-writes.ts';

/** A background statement that takes longer than this is abandoned, and its connection is closed. */
const GIVE_UP_MS = 10_000;

export interface WriteFollower
  extends Pick<TransactionTrackerHost, 'sessions' | 'watchlist' | 'committed' | 'contradicted'> {
  /** The milliseconds after which every cached value has been reloaded, whatever its version. */
  horizon(): number;
}

function inBackground<T>(database: PrimaryDatabase, work: (query: Query) => Promise<T>): Promise<T> {
  const overdue = new AbortController();
  const cancel = database.clock.after(GIVE_UP_MS, () => overdue.abort());
  return database.runShared(() => work(new ConnectionProvider(database, overdue.signal).query)).finally(cancel);
}

/** Builds the `TransactionTracker` of one database, which tells `follower` what the application's statements commit. */
export function followWrites(database: PrimaryDatabase, { horizon, ...follower }: WriteFollower): TransactionTracker {
  const { clock, catalog } = database;
  const { syntax } = database.dialect;
  const unanswered = new UnansweredWrites({
    syntax,
    clock,
    query: (sql) => inBackground(database, (query) => query(sql)),
    horizon: () => (database.closed ? 0 : horizon()),
    changed: (writes) => runDetached(() => follower.committed(writes, { certain: false })),
  });
  const catalogRefresher = new CatalogRefresher({
    clock,
    catalog,
    inBackground: (work) => inBackground(database, work),
    failed(cause) {
      if (!(cause instanceof Bypass) && !database.closed) database.report(catalogUnreadableError(cause));
    },
  });
  return new TransactionTracker({
    ...follower,
    syntax,
    catalog,
    catalogRefresher,
    unanswered: (writes, session) => unanswered.add(writes, session),
  });
}
