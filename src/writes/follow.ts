import { Bypass } from '../base/bypass.ts';
import { detached } from '../base/detached.ts';
import type { Query } from '../base/sql.ts';
import { Borrower } from '../database/borrower.ts';
import { unreadable } from '../database/catalog/catalog.ts';
import { wrapMethod } from '../hooks/wrap.ts';
import type { Binding } from '../lifecycle/binding.ts';
import { CatalogQuestions } from './catalog-questions.ts';
import type { Sessions } from './sessions.ts';
import { Transactions } from './transactions.ts';
import { UnansweredWrites } from './unanswered.ts';
import { Writes } from './writes.ts';

/** A statement of the cache's own that takes longer than this is given up, with its connection. */
const GIVE_UP_MS = 10_000;

/** Expires tables here at once, then in the stores. */
function committed(binding: Binding, writes: Writes, certain: boolean): Promise<unknown> {
  if (writes.defines) binding.database.catalog.doubt();
  const written = [...writes.sure.keys()];
  const due = [...((writes.suspect ? binding.watchlist?.names : writes.maybe) ?? [])];
  const suspected = due.filter((table) => !writes.sure.has(table));
  const told = binding.member.tell({ written, suspected, defines: writes.defines, cause: 'write' });
  if (written.length + due.length === 0) return Promise.resolve();
  binding.expireHere(written, certain, writes.sure);
  for (const realm of binding.realms) realm.makeDue(due);
  binding.telemetry.emit('invalidate', { tables: [...written, ...suspected], cause: 'write' });
  return Promise.all([binding.publish(written, 'publish'), binding.publish(suspected, 'publishSuspicion'), told]);
}

function inBackground<T>(binding: Binding, work: (query: Query) => Promise<T>): Promise<T> {
  const overdue = new AbortController();
  const cancel = binding.clock.after(GIVE_UP_MS, () => overdue.abort());
  return binding.database.shared(() => work(new Borrower(binding.database, overdue.signal).query)).finally(cancel);
}

/** Something that could not be read may have changed any table, and the catalog. */
const committedUnseen = (binding: Binding, suspect: string) =>
  committed(binding, Object.assign(new Writes(), { suspect, defines: true }), false);

/** MikroORM hands SQLite a dump directly, past the query builder. */
function followDumps(binding: Binding): void {
  const connection = binding.orm.driver.getConnection('write');
  wrapMethod('Connection', connection, 'executeDump' in connection ? 'executeDump' : 'loadFile', (original) => {
    return function (dump) {
      return original.call(this, dump).finally(() => committedUnseen(binding, 'a dump'));
    };
  });
}

/** For a cache that joins a running ORM. Nothing is known of a transaction that began before it. */
export function followEarlierTransactions(binding: Binding): void {
  binding.transactions.distrustUnknown = true;
  wrapMethod('Connection', binding.orm.driver.getConnection('write'), 'commit', (original) => {
    return function (context, ...rest) {
      const done = original.call(this, context, ...rest);
      if (binding.transactions.has(context)) return done;
      return done.finally(() => committedUnseen(binding, 'statements that were not followed'));
    };
  });
}

/** Connects what the ORM's statements do to the caches of `binding`. */
export function followWrites(binding: Binding, sessions: Sessions): Transactions {
  const { clock, catalog } = binding.database;
  const { syntax } = binding.database.dialect;
  const unanswered = new UnansweredWrites({
    syntax,
    clock,
    query: (sql) => inBackground(binding, (query) => query(sql)),
    horizon: () =>
      binding.database.closed ? 0 : Math.max(...binding.dependents.map(({ settings }) => settings.expiresIn)),
    changed: (writes) => detached(() => committed(binding, writes, false)),
  });
  const questions = new CatalogQuestions({
    clock,
    catalog,
    inBackground: (work) => inBackground(binding, work),
    failed(cause) {
      if (!(cause instanceof Bypass) && !binding.database.closed) binding.telemetry.report(unreadable(cause));
    },
  });
  const transactions = new Transactions({
    syntax,
    questions,
    catalog,
    sessions,
    watchlist: () => binding.watchlist,
    committed: (writes, certain) => committed(binding, writes, certain),
    unanswered: (writes, session) => unanswered.add(writes, session),
    contradicted: (tables) => binding.expireHere(tables, false),
  });
  if (syntax === 'sqlite') followDumps(binding);
  return transactions;
}
