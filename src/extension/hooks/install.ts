// MikroORM has no official hooks for this work, so this folder wraps its methods, and checks that each one exists.
// Derived values add their own hooks, in `derived/flush-tracking.ts` and `derived/replicas.ts`.
import type { MikroORM } from '@mikro-orm/core';
import { usesKnex } from '../../mikro-orm/compat.ts';
import { expectMethods } from '../../mikro-orm/internals.ts';
import { followHandWritten } from './hand-written.ts';
import type { HookHost } from './hook-host.ts';
import { hookHosts } from './hook-host.ts';
import { markIntents } from './intents.ts';
import { tapKnex } from './knex.ts';
import { tapKysely } from './kysely.ts';
import { sliceOwnLoads } from './loads.ts';
import { assumeManagersInUse, watchManagers } from './managers.ts';
import type { OrmEvents } from './orm-lifecycle.ts';
import { followOrmLifecycle } from './orm-lifecycle.ts';
import { followConfig, reusePreparation } from './prepared-reads.ts';
import { hookReadStatements } from './read-statements.ts';
import { serveReads, shortenFindOne } from './reads.ts';
import { hideFromDiff } from './schema-diff.ts';
import { guardSharedRows } from './shared-rows.ts';
import { followDumps, followEarlierTransactions, followPoolClose, watchLockFailures } from './writes.ts';

export interface HookEvents extends OrmEvents {
  /** Called when an optimistic lock has failed in any ORM, with the entity or its name. */
  lockFailed(entity: unknown): void;
}

/** Throws unless the ORM has an SQL driver. It is called before any hook is installed. */
export function requireSqlDriver({ driver }: MikroORM): void {
  expectMethods('Driver', driver, 'execute', 'getSchemaName', 'joinedProps');
}

/** Installs every hook of the core. `running` says that the application may have used the ORM already. */
export function installHooks(host: HookHost, events: HookEvents, { running }: { running: boolean }): void {
  const { orm, database, transactions } = host;

  // Hooks on the query builder's connections, the only place that all writes, raw SQL and transactions pass.
  const primary = orm.driver.getConnection('write');
  if (usesKnex(primary)) tapKnex(primary as never, host);
  else tapKysely(primary as never, host);
  followPoolClose(orm, transactions);
  if (database.dialect.syntax === 'sqlite') followDumps(orm, transactions);
  if (running) followEarlierTransactions(orm, transactions);

  // Hooks on MikroORM's classes, installed once for all ORMs in the process.
  watchManagers();
  guardSharedRows();
  markIntents();
  watchLockFailures(events.lockFailed);
  reusePreparation();
  shortenFindOne();
  if (running) assumeManagersInUse(host);

  // Hooks on this ORM alone.
  hideFromDiff(orm);
  hookHosts.set(orm.config, host);
  // This wraps `execute` first, and so innermost, to see only the statements that the later hooks really send.
  followHandWritten(host);
  sliceOwnLoads(host);
  serveReads(host);
  followConfig(host);
  hookReadStatements(host);
  followOrmLifecycle(orm, events);
}
