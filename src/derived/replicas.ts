import type { MikroORM } from '@mikro-orm/core';
import { wrapMethod } from '../extension/hooks/wrap.ts';
import { currentScope } from '../tables/context/scopes.ts';

const hookedOrms = new WeakSet<MikroORM>();

/** Keeps the computing of derived values on the primary. A replica that lags would give one older than its version. */
export function computeOnPrimary(orm: MikroORM): void {
  if (!orm.config.get('replicas')?.length || hookedOrms.has(orm)) return;
  hookedOrms.add(orm);
  wrapMethod('Driver', orm.driver, 'getConnection', (original) => {
    return function (type) {
      return original.call(this, currentScope().computing ? 'write' : type);
    };
  });
}
