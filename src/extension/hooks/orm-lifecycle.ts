import type { MikroORM } from '@mikro-orm/core';
import { serveCountBy } from './reads.ts';
import { prototypeWith, wrapMethod } from './wrap.ts';

/** What the cache is told of its ORM's life. */
export interface OrmEvents {
  /** Called when the ORM has an EntityManager, and again whenever it may have new entities. */
  discovered(): void;
  /** Called with each statement on the primary, which may still be waiting for a connection. */
  executing<T>(statement: Promise<T>): Promise<T>;
  closing(): Promise<void>;
  connecting(): void;
  /** Called after `orm.reconnect()`, which may have named another database. */
  reconnected(): void;
}

/** Tells `events` when the ORM discovers entities, connects, sends a statement and closes. */
export function followOrmLifecycle(orm: MikroORM, events: OrmEvents): void {
  const discovered = () => {
    events.discovered();
    serveCountBy(prototypeWith(orm.em, 'countBy'));
  };
  for (const name of ['createEntityManager', 'discoverEntity']) {
    wrapMethod('MikroORM', orm, name, (original) => {
      return function (...args) {
        const result = original.apply(this, args);
        discovered();
        return result;
      };
    });
  }
  if (orm.em) discovered();

  wrapMethod('Connection', orm.driver.getConnection('write'), 'execute', (original) => {
    return function (...args) {
      return events.executing(original.apply(this, args));
    };
  });
  wrapMethod('MikroORM', orm, 'close', (original) => {
    return async function (force) {
      await events.closing();
      return original.call(this, force);
    };
  });
  wrapMethod('MikroORM', orm, 'connect', (original) => {
    return async function (...args) {
      events.connecting();
      return original.apply(this, args);
    };
  });
  wrapMethod('MikroORM', orm, 'reconnect', (original) => {
    return async function (...args) {
      // The cache is closed and opened again, as the new options may name another database.
      await events.closing();
      events.connecting();
      const result = await original.apply(this, args);
      events.reconnected();
      return result;
    };
  });
}
