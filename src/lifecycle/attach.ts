import { COUNTER, markIntents } from '../entity-manager/intent.ts';
import { count, find } from '../entity-manager/serve.ts';
import { shortenFindOne } from '../entity-manager/shortcut.ts';
import { reportCountBy, reportDriverReads } from '../entity-manager/unserved.ts';
import { attached } from '../hooks/attached.ts';
import { watchLockFailures } from '../hooks/lock-failures.ts';
import { hideTriggers } from '../hooks/schema-diff.ts';
import { guardSharedRows } from '../hooks/shared-rows.ts';
import { wrapMethod } from '../hooks/wrap.ts';
import { followDumps, followEarlierTransactions } from '../hooks/writes.ts';
import { assumeInUse, watchEntityManagers } from '../mikro-orm/added-filters.ts';
import { expectMethods } from '../mikro-orm/internals.ts';
import { INTERCEPT, type Intercept } from '../tables/fetcher.ts';
import { allowSlices, findInSlices } from '../tables/slices.ts';
import type { CachedOrm } from './cached-orm.ts';
import { registry } from './registry.ts';

/** Hooks a cachedOrm into its ORM. MikroORM has no official hooks for this, so each is checked as it is set. */
export function attach(cachedOrm: CachedOrm, { running }: { running: boolean }): void {
  const { orm } = cachedOrm;
  expectMethods('Driver', orm.driver, 'execute', 'getSchemaName', 'joinedProps');
  // A bad declaration must leave a running ORM as it was.
  if (running) cachedOrm.discover();
  cachedOrm.database.client.tap(cachedOrm.transactions);
  watchEntityManagers(orm.config, cachedOrm.callers);
  if (running) {
    assumeInUse(orm.config);
    followEarlierTransactions(orm, cachedOrm.transactions);
  }
  if (cachedOrm.database.dialect.syntax === 'sqlite') followDumps(orm, cachedOrm.transactions);
  hideTriggers(orm);
  guardSharedRows();
  markIntents();
  watchLockFailures();
  shortenFindOne();
  attached.set(orm.config, cachedOrm);
  allowSlices(orm);
  reportDriverReads(cachedOrm);

  wrapMethod('Driver', orm.driver, 'find', (original) => {
    return function (entity, where, options) {
      const intercept: Intercept | undefined = options?.[INTERCEPT];
      if (intercept) {
        return intercept(where, (narrowed, delivery) =>
          findInSlices(options, delivery, (marked) => original.call(this, entity, narrowed, marked)),
        );
      }
      // Without an EntityManager, it is MikroORM reading for itself, as after an insert.
      if (!options?.em) return original.call(this, entity, where, options);
      const read = { host: cachedOrm, meta: this.metadata.get(entity), where, options };
      return find(read, (changed) => original.call(this, entity, where, changed));
    };
  });
  wrapMethod('Driver', orm.driver, 'count', (original) => {
    return function (entity, where, options) {
      const send = () => original.call(this, entity, where, options);
      const em = options?.em ?? options?.[COUNTER];
      return em
        ? count({ host: cachedOrm, meta: this.metadata.get(entity), where, options: { ...options, em } }, send)
        : send();
    };
  });

  const discover = () => {
    cachedOrm.discover();
    reportCountBy(orm.em);
    if (!cachedOrm.database.closed) registry.add(cachedOrm);
  };
  for (const name of ['createEntityManager', 'discoverEntity']) {
    wrapMethod('MikroORM', orm, name, (original) => {
      return function (...args) {
        const result = original.apply(this, args);
        discover();
        return result;
      };
    });
  }
  if (orm.em) discover();

  wrapMethod('Connection', orm.driver.getConnection('write'), 'close', (original) => {
    return async function (force) {
      await original.call(this, force);
      cachedOrm.transactions.sessions.closeAll();
    };
  });
  wrapMethod('MikroORM', orm, 'close', (original) => {
    return async function (force) {
      await detach(cachedOrm);
      return original.call(this, force);
    };
  });
  for (const name of ['connect', 'reconnect']) {
    wrapMethod('MikroORM', orm, name, (original) => {
      return async function (...args) {
        // The options may name another database.
        if (name === 'reconnect') await detach(cachedOrm);
        cachedOrm.reopen();
        if (orm.em) registry.add(cachedOrm);
        const result = await original.apply(this, args);
        if (name === 'reconnect') cachedOrm.member.moved();
        return result;
      };
    });
  }
}

export function detach(cachedOrm: CachedOrm): Promise<void> {
  registry.remove(cachedOrm);
  return cachedOrm.close();
}
