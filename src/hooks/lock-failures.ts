import { OptimisticLockError } from '@mikro-orm/core';
import { registry } from '../lifecycle/registry.ts';
import { allMetadata, tableNamesOf } from '../mikro-orm/metadata.ts';
import { once, wrapMethod } from './wrap.ts';

function expire(entity: unknown): void {
  const name = typeof entity === 'string' ? entity : entity?.constructor.name;
  registry.collect((cachedOrm) => {
    const metadata = allMetadata(cachedOrm.orm).filter((meta) => meta.className === name || meta.class?.name === name);
    return void cachedOrm.caches.expire(metadata.flatMap(tableNamesOf));
  });
}

/** MikroORM finds some failed optimistic locks by comparing versions itself, where no write is sent to fail. */
export const watchLockFailures = once(() => {
  for (const name of ['lockFailed', 'lockFailedVersionMismatch']) {
    wrapMethod('OptimisticLockError', OptimisticLockError, name, (original) => {
      return function (entity, ...rest) {
        expire(entity);
        return original.call(this, entity, ...rest);
      };
    });
  }
});
