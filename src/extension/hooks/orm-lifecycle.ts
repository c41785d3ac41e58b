import type { MikroORM } from '@mikro-orm/core';
import { serveCountBy } from './reads.ts';
import { wrapMethod } from './wrap.ts';

export interface OrmEvents {
  /** The ORM has an EntityManager, and perhaps new entities. */
  discovered(): void;
  /** It has sent a statement to the primary, or is waiting for a connection to do so. */
  executing<T>(statement: Promise<T>): Promise<T>;
  closing(): Promise<void>;
  connecting(): void;
  /** It has connected again, perhaps to another database. */
  reconnected(): void;
}

/** Follows the ORM's own life: its discovery, connecting and closing. */
export function followOrmLifecycle(orm: MikroORM, events: OrmEvents): void {
  const discovered = () => {
    events.discovered();
    serveCountBy(orm.em);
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
      // The options may name another database.
      await events.closing();
      events.connecting();
      const result = await original.apply(this, args);
      events.reconnected();
      return result;
    };
  });
}
