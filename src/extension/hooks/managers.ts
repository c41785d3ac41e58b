import { EntityManager, QueryHelper } from '@mikro-orm/core';
import {
  configsUsedBeforeHooks,
  FilterProbe,
  inheritAddedFilters,
  noteAddedFilter,
} from '../../mikro-orm/added-filters.ts';
import { hasSessionContexts, parseAddFilterArgs } from '../../mikro-orm/compat.ts';
import { noteFlushMode } from '../../mikro-orm/flush-mode.ts';
import { invalidateManagerStates, prepareManagerState } from '../../mikro-orm/manager-state.ts';
import { unsupportedOrmError } from '../../mikro-orm/supported-versions.ts';
import type { HookHost } from './hook-host.ts';
import { hookHosts } from './hook-host.ts';
import { once, wrapMethod } from './wrap.ts';

const callersOf = (em: EntityManager) => hookHosts.get(em.config)?.callers;

/**
 * Watches for an EntityManager to be given a schema, a session context or a filter. Until one is, a lookup need not
 * find its EntityManager. After that, each one's state is cached, and these hooks invalidate it.
 */
export const watchManagers = once(() => {
  const { prototype } = EntityManager;
  wrapMethod('EntityManager', prototype, 'fork', (original) => {
    return function (options) {
      const fork = original.call(this, options);
      prepareManagerState(fork);
      if (options?.schema || options?.session) callersOf(this)?.contextSet(options.schema);
      inheritAddedFilters(fork, () => (options?.disableContextResolution ? this : this.getContext(false)));
      return fork;
    };
  });
  wrapMethod('EntityManager', prototype, 'addFilter', (original) => {
    return function (...args) {
      original.apply(this, args);
      noteAddedFilter(this.getContext(false), parseAddFilterArgs(args));
      invalidateManagerStates();
      callersOf(this)?.filterAdded();
    };
  });
  wrapMethod('EntityManager', prototype, 'setFilterParams', (original) => {
    return function (...args) {
      original.apply(this, args);
      invalidateManagerStates();
    };
  });
  wrapMethod('EntityManager', prototype, 'setFlushMode', (original) => {
    return function (mode) {
      original.call(this, mode);
      noteFlushMode(this.getContext(false), mode);
    };
  });
  if (hasSessionContexts) {
    wrapMethod('EntityManager', prototype, 'mergeSessionContext', (original) => {
      return function (context) {
        callersOf(this)?.contextSet();
        original.call(this, context);
        invalidateManagerStates();
      };
    });
  }
  const schema = Object.getOwnPropertyDescriptor(prototype, 'schema');
  if (!schema?.set) throw unsupportedOrmError('MikroORM has no EntityManager.schema setter');
  Object.defineProperty(prototype, 'schema', {
    ...schema,
    set(this: EntityManager, value: string | undefined) {
      if (value) callersOf(this)?.contextSet(value);
      schema.set?.call(this, value);
      invalidateManagerStates();
    },
  });
});

/** Lets a `FilterProbe` collect the filters that were added to an EntityManager before the hooks existed. */
const answerFilterProbes = once(() => {
  wrapMethod('QueryHelper', QueryHelper, 'getActiveFilters', (original) => {
    return function (entity, options, filters) {
      if (!(options instanceof FilterProbe)) return original.call(this, entity, options, filters);
      options.push(filters);
      return [];
    };
  });
});

/** For a cache that joins a running ORM, where any EntityManager may already have a schema or filters. */
export function assumeManagersInUse({ orm, callers }: HookHost): void {
  answerFilterProbes();
  configsUsedBeforeHooks.add(orm.config);
  callers.filterAdded();
}
