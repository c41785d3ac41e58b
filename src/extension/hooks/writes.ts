// What the query builder's connections do not show of writes.
import type { MikroORM } from '@mikro-orm/core';
import { OptimisticLockError } from '@mikro-orm/core';
import type { TransactionTracker } from '../../freshness/writes/transaction-tracker.ts';
import { once, wrapMethod } from './wrap.ts';

/** MikroORM hands SQLite a dump directly, past the query builder. */
export function followDumps(orm: MikroORM, transactions: TransactionTracker): void {
  const connection = orm.driver.getConnection('write');
  wrapMethod('Connection', connection, 'executeDump' in connection ? 'executeDump' : 'loadFile', (original) => {
    return function (dump) {
      return original.call(this, dump).finally(() => transactions.committedUnseen('a dump'));
    };
  });
}

/** For a cache that joins a running ORM. Nothing is known of a transaction that began before it. */
export function followEarlierTransactions(orm: MikroORM, transactions: TransactionTracker): void {
  transactions.distrustUnknown = true;
  wrapMethod('Connection', orm.driver.getConnection('write'), 'commit', (original) => {
    return function (context, ...rest) {
      const done = original.call(this, context, ...rest);
      if (transactions.has(context)) return done;
      return done.finally(() => transactions.committedUnseen('statements that were not followed'));
    };
  });
}

/** Not every driver says of each connection that it has been closed. */
export function followPoolClose(orm: MikroORM, { sessions }: TransactionTracker): void {
  wrapMethod('Connection', orm.driver.getConnection('write'), 'close', (original) => {
    return async function (force) {
      await original.call(this, force);
      sessions.closeAll();
    };
  });
}

/** MikroORM finds some failed optimistic locks by comparing versions itself, where no write is sent to fail. */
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
