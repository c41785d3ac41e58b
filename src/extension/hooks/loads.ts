import { withExactFloats } from '../../tables/exact-floats.ts';
import { withExactTimes } from '../../tables/exact-times.ts';
import type { LoadStatement } from '../../tables/load-statement.ts';
import { LOAD_STATEMENT, sendLoadStatement } from '../../tables/load-statement.ts';
import type { HookHost } from './hook-host.ts';
import { wrapMethod } from './wrap.ts';

/**
 * Lets a table's load control how its statement is sent, and put off the mapping of its rows, so that a large table is
 * mapped in slices. Other statements pass through unchanged.
 */
export function sliceOwnLoads({ orm: { driver }, database }: HookHost): void {
  wrapMethod('Connection', driver.getConnection('write'), 'execute', (original) => {
    return function (sql, params, method, transaction, logging) {
      const load: LoadStatement | undefined = logging?.[LOAD_STATEMENT];
      if (!load) return original.call(this, sql, params, method, transaction, logging);
      return sendLoadStatement(load, sql, params, (text, values, context = transaction) =>
        original.call(this, text, values, method, context, logging),
      );
    };
  });
  wrapMethod('Driver', driver, 'mapResult', (original) => {
    return function (row, meta, populate, builder, seen) {
      const load: LoadStatement | undefined = builder?.loggerContext?.[LOAD_STATEMENT];
      if (!load) return original.call(this, row, meta, populate, builder, seen);
      if (load.map) return row;
      const timed = withExactTimes(meta, database.dialect, (raw) =>
        original.call(this, raw, meta, populate, builder, seen),
      );
      const map = load.rounded?.length ? withExactFloats(load.rounded, timed) : timed;
      // The driver merges joined rows as soon as they are mapped, so their mapping cannot be put off.
      if (this.joinedProps(meta, populate).length > 0) {
        load.joined = (load.joined ?? 0) + 1;
        return map(row);
      }
      load.map = map;
      return row;
    };
  });
}
