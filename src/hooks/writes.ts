// Writes that pass the query builder by, or that began before it was watched.
import type { MikroORM } from '@mikro-orm/core';
import type { Transactions } from '../writes/transactions.ts';
import { wrapMethod } from './wrap.ts';

/** MikroORM hands SQLite a dump directly, past the query builder. */
export function followDumps(orm: MikroORM, transactions: Transactions): void {
  const connection = orm.driver.getConnection('write');
  wrapMethod('Connection', connection, 'executeDump' in connection ? 'executeDump' : 'loadFile', (original) => {
    return function (dump) {
      return original.call(this, dump).finally(() => transactions.committedUnseen('a dump'));
    };
  });
}

/** For a cache that joins a running ORM. Nothing is known of a transaction that began before it. */
export function followEarlierTransactions(orm: MikroORM, transactions: Transactions): void {
  transactions.distrustUnknown = true;
  wrapMethod('Connection', orm.driver.getConnection('write'), 'commit', (original) => {
    return function (context, ...rest) {
      const done = original.call(this, context, ...rest);
      if (transactions.has(context)) return done;
      return done.finally(() => transactions.committedUnseen('statements that were not followed'));
    };
  });
}
