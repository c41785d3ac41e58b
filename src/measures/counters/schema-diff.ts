import { Configuration } from '@mikro-orm/core';
import { hideCounterObjects } from '../../extension/hooks/schema-diff.ts';
import { once, wrapMethod } from '../../extension/hooks/wrap.ts';

/**
 * Keeps the counters' objects out of the schema diff of every ORM in the process. Counters need no `FinderCache`, so
 * nothing tells them of an ORM. But each ORM asks its config for the schema generator, so this wraps that call.
 */
export const hideCountersEverywhere = once(() => {
  wrapMethod('Configuration', Configuration.prototype, 'getExtension', (original) => {
    return function (...args) {
      const extension = original.apply(this, args);
      if (extension) hideCounterObjects(this.getDriver().getPlatform().getSchemaHelper());
      return extension;
    };
  });
});
