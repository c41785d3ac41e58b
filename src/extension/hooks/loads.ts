import { keepingFloats } from '../../tables/floats.ts';
import type { Sliced } from '../../tables/slices.ts';
import { SLICED, sendSliced } from '../../tables/slices.ts';
import { keepingTimes } from '../../tables/times.ts';
import type { Hooked } from './attached.ts';
import { wrapMethod } from './wrap.ts';

/** Lets the cache's own finds be sent its way, and their rows be mapped later, in slices. */
export function deliverLoads({ orm: { driver }, database }: Hooked): void {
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
      if (!sliced) return original.call(this, row, meta, populate, builder, seen);
      if (sliced.map) return row;
      const timed = keepingTimes(meta, database.dialect, (raw) =>
        original.call(this, raw, meta, populate, builder, seen),
      );
      const map = sliced.rounded?.length ? keepingFloats(sliced.rounded, timed) : timed;
      // Joined rows are merged as soon as they are mapped.
      if (this.joinedProps(meta, populate).length > 0) {
        sliced.joined = (sliced.joined ?? 0) + 1;
        return map(row);
      }
      sliced.map = map;
      return row;
    };
  });
}
