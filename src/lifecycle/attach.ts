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
import type { Binding } from './binding.ts';
import { registry } from './registry.ts';

/** Hooks a binding into its ORM. MikroORM has no official hooks for this, so each is checked as it is set. */
export function attach(binding: Binding, { running }: { running: boolean }): void {
  const { orm } = binding;
  expectMethods('Driver', orm.driver, 'execute', 'getSchemaName', 'joinedProps');
  // A bad declaration must leave a running ORM as it was.
  if (running) binding.discover();
  binding.database.client.tap(binding.transactions);
  watchEntityManagers(orm.config, binding.callers);
  if (running) {
    assumeInUse(orm.config);
    followEarlierTransactions(orm, binding.transactions);
  }
  if (binding.database.dialect.syntax === 'sqlite') followDumps(orm, binding.transactions);
  hideTriggers(orm);
  guardSharedRows();
  markIntents();
  watchLockFailures();
  shortenFindOne();
  attached.set(orm.config, binding);
  allowSlices(orm);
  reportDriverReads(binding);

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
      const read = { host: binding, meta: this.metadata.get(entity), where, options };
      return find(read, (changed) => original.call(this, entity, where, changed));
    };
  });
  wrapMethod('Driver', orm.driver, 'count', (original) => {
    return function (entity, where, options) {
      const send = () => original.call(this, entity, where, options);
      const em = options?.em ?? options?.[COUNTER];
      return em
        ? count({ host: binding, meta: this.metadata.get(entity), where, options: { ...options, em } }, send)
        : send();
    };
  });

  const discover = () => {
    binding.discover();
    reportCountBy(orm.em);
    if (!binding.database.closed) registry.add(binding);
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
      binding.transactions.sessions.closeAll();
    };
  });
  wrapMethod('MikroORM', orm, 'close', (original) => {
    return async function (force) {
      await detach(binding);
      return original.call(this, force);
    };
  });
  for (const name of ['connect', 'reconnect']) {
    wrapMethod('MikroORM', orm, name, (original) => {
      return async function (...args) {
        // The options may name another database.
        if (name === 'reconnect') await detach(binding);
        binding.reopen();
        if (orm.em) registry.add(binding);
        const result = await original.apply(this, args);
        if (name === 'reconnect') binding.member.moved();
        return result;
      };
    });
  }
}

export function detach(binding: Binding): Promise<void> {
  registry.remove(binding);
  return binding.close();
}
