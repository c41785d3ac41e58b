import type { MikroORM } from '@mikro-orm/core';
import { oncePer, wrapMethod } from '../extension/hooks/wrap.ts';
import { currentScope } from '../tables/context/scopes.ts';

/**
 * Sends every read inside a computation to the primary. A lagging replica would give a value that is older than the
 * version under which it is cached.
 */
export const computeOnPrimary = oncePer((orm: MikroORM) => {
  wrapMethod('Driver', orm.driver, 'getConnection', (original) => {
    return function (type) {
      return original.call(this, currentScope().computing ? 'write' : type);
    };
  });
});
