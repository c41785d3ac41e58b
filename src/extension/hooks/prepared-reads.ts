import { EntityManager } from '@mikro-orm/core';
import type { OrmMethod } from '../../mikro-orm/internals.ts';
import { isOwnManager } from '../../mikro-orm/own-manager.ts';
import { PREPARED, PreparedRead } from '../entity-manager/prepared-read.ts';
import { queryObservers } from '../entity-manager/query-observer.ts';
import { type HookHost, hookHosts } from './hook-host.ts';
import { once, wrapMethod } from './wrap.ts';

const preparedIn = (options: unknown) => (options as { [PREPARED]?: PreparedRead } | undefined)?.[PREPARED];

/** Lets a read of a cached table reuse what MikroORM has prepared for an earlier one. */
export const reusePreparation = once(() => {
  const { prototype } = EntityManager;
  for (const method of ['find', 'findOne', 'count']) {
    wrapMethod('EntityManager', prototype, method, (original) => {
      return function (entity, where, options) {
        const host = hookHosts.get(this.config);
        const table = host?.tables.get(this.metadata.find(entity)?.class);
        const query = table && queryObservers.get(this);
        if (!table || table.monitor.steppedAside || isOwnManager(this) || !(query || table.settings.entityManager))
          return original.call(this, entity, where, options);
        const sampled = query?.sampled || !!host?.tables.sampler?.shouldSample();
        const prepared = new PreparedRead(table, method, this, { sampled });
        return original.call(this, entity, where, { ...options, [PREPARED]: prepared });
      };
    });
  }
  wrapMethod('EntityManager', prototype, 'processWhere', (original) => {
    return function (entity, where, options, type) {
      const prepared = preparedIn(options);
      if (!prepared) return original.call(this, entity, where, options, type);
      const result = prepared.processWhere(this, where, options, () =>
        original.call(this, entity, where, options, type),
      );
      // The steps that are skipped apply no filters, but a finder's query still depends on them.
      const query = queryObservers.get(this)?.context;
      if (query) for (const { meta, switches } of prepared.context?.uses ?? []) query.consult(meta, switches);
      return result;
    };
  });
  wrapMethod('EntityManager', prototype, 'preparePopulate', (original) => {
    return function (entity, options, validate) {
      const prepared = preparedIn(options);
      if (!prepared) return original.call(this, entity, options, validate);
      return prepared.preparePopulate(options, () => original.call(this, entity, options, validate));
    };
  });
  wrapMethod('EntityManager', prototype, 'getJoinedFilters', (original) => {
    const wrapper: OrmMethod = function (meta, second, third) {
      const prepared = preparedIn(third ?? second);
      if (!prepared) return original.call(this, meta, second, third);
      return prepared.getJoinedFilters(() => original.call(this, meta, second, third));
    };
    // Before 6.6, a condition comes before the options. `compat.ts` tells that from the number of parameters.
    return Object.defineProperty(wrapper, 'length', { value: original.length });
  });
  wrapMethod('EntityManager', prototype, 'cacheKey', (original) => {
    return function (entity, options, method, where) {
      if (!preparedIn(options) || options.cache) return original.call(this, entity, options, method, where);
      // MikroORM builds this key for every read, but only its result cache uses it, and then as JSON.
      return { toJSON: () => original.call(this, entity, options, method, where) };
    };
  });
  wrapMethod('EntityManager', prototype, 'applyFilters', (original) => {
    return function (entity, where, filters, type, options) {
      preparedIn(options)?.context?.consult(this.metadata.get(entity), filters);
      queryObservers.get(this)?.context?.consult(this.metadata.get(entity), filters);
      return original.call(this, entity, where, filters, type, options);
    };
  });
});

/** Forgets all that was prepared when a setting changes, such as `loadStrategy`. Every fork sets the one exception. */
export function followConfig({ orm, readMemo }: HookHost): void {
  wrapMethod('Configuration', orm.config, 'set', (original) => {
    return function (name, value) {
      if (name !== 'allowGlobalContext') readMemo.clear();
      return original.call(this, name, value);
    };
  });
}
