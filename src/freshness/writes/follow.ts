import { Bypass } from '../../base/bypass.ts';
import { detached } from '../../base/detached.ts';
import type { Query } from '../../base/sql.ts';
import { Borrower } from '../../database/borrower.ts';
import { unreadable } from '../../database/catalog/catalog.ts';
import type { Database } from '../../database/database.ts';
import { CatalogQuestions } from './catalog-questions.ts';
import type { TransactionsHost } from './transactions.ts';
import { Transactions } from './transactions.ts';
import { UnansweredWrites } from './unanswered.ts';

/** A statement of the cache's own that takes longer than this is given up, with its connection. */
const GIVE_UP_MS = 10_000;

export interface WriteFollower extends Pick<TransactionsHost, 'sessions' | 'watchlist' | 'committed' | 'contradicted'> {
  /** After this long, every cached value has been reloaded. */
  horizon(): number;
}

function inBackground<T>(database: Database, work: (query: Query) => Promise<T>): Promise<T> {
  const overdue = new AbortController();
  const cancel = database.clock.after(GIVE_UP_MS, () => overdue.abort());
  return database.shared(() => work(new Borrower(database, overdue.signal).query)).finally(cancel);
}

/** Puts together what follows the application's statements, and tells `follower` what they have done. */
export function followWrites(database: Database, { horizon, ...follower }: WriteFollower): Transactions {
  const { clock, catalog } = database;
  const { syntax } = database.dialect;
  const unanswered = new UnansweredWrites({
    syntax,
    clock,
    query: (sql) => inBackground(database, (query) => query(sql)),
    horizon: () => (database.closed ? 0 : horizon()),
    changed: (writes) => detached(() => follower.committed(writes, { certain: false })),
  });
  const questions = new CatalogQuestions({
    clock,
    catalog,
    inBackground: (work) => inBackground(database, work),
    failed(cause) {
      if (!(cause instanceof Bypass) && !database.closed) database.report(unreadable(cause));
    },
  });
  return new Transactions({
    ...follower,
    syntax,
    catalog,
    questions,
    unanswered: (writes, session) => unanswered.add(writes, session),
  });
}
