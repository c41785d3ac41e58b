import type { MikroORM } from '@mikro-orm/core';
import { wrapMethod } from '../extension/hooks/wrap.ts';
import { currentScope } from '../tables/context/scopes.ts';

const hookedOrms = new WeakSet<MikroORM>();

/**
 * Sends every read inside a computation to the primary. A lagging replica would give a value that is older than the
 * version under which it is cached.
 */
export function computeOnPrimary(orm: MikroORM): void {
  if (!orm.config.get('replicas')?.length || hookedOrms.has(orm)) return;
  hookedOrms.add(orm);
  wrapMethod('Driver', orm.driver, 'getConnection', (original) => {
    return function (type) {
      return original.call(this, currentScope().computing ? 'write' : type);
    };
  });
}
