// Hooks for the writes and failures that cannot be seen on the query builder's connections.
import type { MikroORM } from '@mikro-orm/core';
import { OptimisticLockError } from '@mikro-orm/core';
import type { TransactionTracker } from '../../freshness/writes/transaction-tracker.ts';
import { once, wrapMethod } from './wrap.ts';

/** Treats a dump as a write to any table, as MikroORM hands it to SQLite directly, past the query builder. */
export function followDumps(orm: MikroORM, transactions: TransactionTracker): void {
  const connection = orm.driver.getConnection('write');
  wrapMethod('Connection', connection, 'executeDump' in connection ? 'executeDump' : 'loadFile', (original) => {
    return function (dump) {
      return original.call(this, dump).finally(() => transactions.committedUnseen('a dump'));
    };
  });
}

/** For a cache that joins a running ORM: a transaction that began before it may have written any table. */
export function followEarlierTransactions(orm: MikroORM, transactions: TransactionTracker): void {
  transactions.distrustUnknown = true;
  wrapMethod('Connection', orm.driver.getConnection('write'), 'commit', (original) => {
    return function (context, ...rest) {
      const done = original.call(this, context, ...rest);
      if (transactions.stateOf(context)) return done;
      return done.finally(() => transactions.committedUnseen('statements that were not followed'));
    };
  });
}

/** Forgets the connections' state when the pool closes, as not every driver reports each connection's end. */
export function followPoolClose(orm: MikroORM, { sessions }: TransactionTracker): void {
  wrapMethod('Connection', orm.driver.getConnection('write'), 'close', (original) => {
    return async function (force) {
      await original.call(this, force);
      sessions.closeAll();
    };
  });
}

/** Reports failed optimistic locks. MikroORM finds some by comparing versions itself, so that no statement fails. */
export const watchLockFailures = once((failed: (entity: unknown) => void) => {
  for (const name of ['lockFailed', 'lockFailedVersionMismatch']) {
    wrapMethod('OptimisticLockError', OptimisticLockError, name, (original) => {
      return function (entity, ...rest) {
        failed(entity);
        return original.call(this, entity, ...rest);
      };
    });
  }
});
