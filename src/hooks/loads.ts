import type { MikroORM } from '@mikro-orm/core';
import type { Sliced } from '../tables/slices.ts';
import { SLICED, sendSliced } from '../tables/slices.ts';
import { wrapMethod } from './wrap.ts';

/** Lets the cache's own finds be sent its way, and their rows be mapped later, in slices. */
export function deliverLoads({ driver }: MikroORM): void {
  wrapMethod('Connection', driver.getConnection('write'), 'execute', (original) => {
    return function (sql, params, method, transaction, logging) {
      const sliced: Sliced | undefined = logging?.[SLICED];
      if (!sliced) return original.call(this, sql, params, method, transaction, logging);
      return sendSliced(sliced, sql, params, (text, values, context = transaction) =>
        original.call(this, text, values, method, context, logging),
      );
    };
  });
  wrapMethod('Driver', driver, 'mapResult', (original) => {
    return function (row, meta, populate, builder, seen) {
      const sliced: Sliced | undefined = builder?.loggerContext?.[SLICED];
      // Joined rows are merged as soon as they are mapped.
      if (!sliced || (!sliced.map && this.joinedProps(meta, populate).length > 0)) {
        return original.call(this, row, meta, populate, builder, seen);
      }
      sliced.map ??= (raw) => original.call(this, raw, meta, populate, builder, seen);
      return row;
    };
  });
}
