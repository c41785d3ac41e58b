import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { RequestContext } from '@mikro-orm/core';

/** What an application keeps of the request under way. */
export const current = new AsyncLocalStorage();

/**
 * A case for `race` whose operation is one request, in a turn and a `RequestContext` of its own. Only `work` is
 * timed, and returns whether its answers were right. `tenantOf` gives request `n` a schema or a filter's parameter.
 * `paced` requests come a millisecond apart, and the others back to back.
 */
export function inRequests(orm, work, { tenantOf = () => ({}), around = (run) => run(), paced = false } = {}) {
  let n = 0;
  return async (count) => {
    const result = { done: 0, elapsed: 0 };
    for (let i = 0; i < count; i++, n++) {
      await (paced ? sleep(1) : nextTurn());
      const tenant = tenantOf(n);
      const timed = async () => {
        const em = RequestContext.getEntityManager(orm.em.name);
        if (tenant.id) em.setFilterParams('tenant', { id: tenant.id });
        const started = performance.now();
        if (await work(n, em)) result.done++;
        result.elapsed += performance.now() - started;
      };
      await current.run(tenant, () => RequestContext.create(orm.em, () => around(timed), { schema: tenant.schema }));
    }
    return result;
  };
}

/** Samples of requests, as samples of the `count` reads that each has made. */
export const perRead = (samples, count) =>
  Object.fromEntries(Object.entries(samples).map(([name, values]) => [name, values.map((value) => value / count)]));
