// Every hook into MikroORM is set from this folder. It has no official ones for this work, so each is checked as it is set.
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
import { hookReadStatements } from './read-statements.ts';
import { serveReads, shortenFindOne } from './reads.ts';
import { hideFromDiff } from './schema-diff.ts';
import { guardSharedRows } from './shared-rows.ts';
import { followDumps, followEarlierTransactions, followPoolClose, watchLockFailures } from './writes.ts';

export interface HookEvents extends OrmEvents {
  /** An optimistic lock on this entity, or on one of this name, has failed in some ORM. */
  lockFailed(entity: unknown): void;
}

/** Fails before anything has been changed, if the driver is not one of SQL. */
export function requireSqlDriver({ driver }: MikroORM): void {
  expectMethods('Driver', driver, 'execute', 'getSchemaName', 'joinedProps');
}

/** `running` says that the application may have used the ORM already. Derived values add `flushes.ts` and `replicas.ts`. */
export function installHooks(hooked: HookHost, events: HookEvents, { running }: { running: boolean }): void {
  const { orm, database, transactions } = hooked;

  // On the query builder's connections: only there do MikroORM's writes, raw SQL and all transactions pass.
  const primary = orm.driver.getConnection('write');
  if (usesKnex(primary)) tapKnex(primary as never, hooked);
  else tapKysely(primary as never, hooked);
  followPoolClose(orm, transactions);
  if (database.dialect.syntax === 'sqlite') followDumps(orm, transactions);
  if (running) followEarlierTransactions(orm, transactions);

  // On MikroORM's classes, once for every ORM in the process.
  watchManagers();
  guardSharedRows();
  markIntents();
  watchLockFailures(events.lockFailed);
  shortenFindOne();
  if (running) assumeManagersInUse(hooked);

  // On this ORM alone.
  hideFromDiff(orm);
  hookHosts.set(orm.config, hooked);
  // First, so that it sees only the statements that the others let through.
  followHandWritten(hooked);
  sliceOwnLoads(hooked);
  serveReads(hooked);
  hookReadStatements(hooked);
  followOrmLifecycle(orm, events);
}
