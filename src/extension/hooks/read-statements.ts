// Hooks into the steps by which the driver writes and sends a read's statement: to tell a JSON path from the user's raw
// SQL, to take a cached table's columns out of a select list, and to answer from the statement cache.

import { noteJsonPath } from '../../mikro-orm/raw-fragments.ts';
import type { ReadHost } from '../entity-manager/driver-read.ts';
import { NARROW_SELECT, type NarrowSelect } from '../entity-manager/owner-query.ts';
import { STATEMENT_INTERCEPTOR, type StatementInterceptor } from '../entity-manager/statement-cache.ts';
import { wrapMethod } from './wrap.ts';

export function hookReadStatements({ orm: { driver } }: ReadHost): void {
  const platform = driver.getPlatform();
  wrapMethod('Platform', platform, 'getSearchJsonPropertyKey', (original) => {
    return function (...args) {
      const written = original.apply(this, args);
      noteJsonPath(written);
      return written;
    };
  });
  wrapMethod('Driver', driver, 'buildFields', (original) => {
    return function (meta, populate, joined, builder, alias, options, more) {
      const fields = original.call(this, meta, populate, joined, builder, alias, options, more);
      const narrow: NarrowSelect | undefined = options?.[NARROW_SELECT];
      return narrow ? narrow(fields, builder) : fields;
    };
  });
  wrapMethod('Connection', driver.getConnection('write'), 'execute', (original) => {
    return function (sql, params, method, transaction, logging, ...rest) {
      const execute: StatementInterceptor | undefined = logging?.[STATEMENT_INTERCEPTOR];
      if (!execute) return original.call(this, sql, params, method, transaction, logging, ...rest);
      const send = (context = transaction) => original.call(this, sql, params, method, context, logging, ...rest);
      return execute(platform.formatQuery(sql, params), send);
    };
  });
}
