import { Configuration } from '@mikro-orm/core';
import { hideCounterObjects } from '../../extension/hooks/schema-diff.ts';
import { once, wrapMethod } from '../../extension/hooks/wrap.ts';

/** Counters need no `FinderCache`, so nothing tells them of an ORM. Each asks its config for the schema generator. */
export const hideCountersEverywhere = once(() => {
  wrapMethod('Configuration', Configuration.prototype, 'getExtension', (original) => {
    return function (...args) {
      const extension = original.apply(this, args);
      if (extension) hideCounterObjects(this.getDriver().getPlatform().getSchemaHelper());
      return extension;
    };
  });
});
