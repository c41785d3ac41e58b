import { EntityManager, QueryHelper } from '@mikro-orm/core';
import { once, wrapMethod } from '../hooks/wrap.ts';
import type { FilterDefinition } from './compat.ts';
import { addedFilter, hasSessions, internalName } from './compat.ts';
import { unsupported } from './support.ts';

export const named = (filters: object | undefined): FilterDefinition[] =>
  Object.entries(filters ?? {}).map(([name, filter]) => ({ ...filter, name }));

/** Told when an ORM's EntityManagers stop being all alike. */
export interface EmWatcher {
  /** One was given a schema or a session context. */
  contextSet(): void;
  /** One was given a filter of its own. */
  filterAdded(): void;
}

const watchers = new WeakMap<object, EmWatcher>();
const added = new WeakMap<object, readonly FilterDefinition[]>();
let anyAdded = false;

/** The filters of `em.addFilter`, which MikroORM keeps private. */
export function addedFilters(em: EntityManager): readonly FilterDefinition[] {
  if (!added.has(em) && inUse.has(em.config)) added.set(em, probeFilters(em));
  return added.get(em) ?? [];
}

/** The configs of ORMs whose EntityManagers may have been given filters before anything was watching. */
const inUse = new WeakSet<object>();

/** Stands for the `filters` option, and collects the lists that MikroORM goes through: the ORM's, then its own. */
class Probe extends Array<Record<string, FilterDefinition>> {}

const installProbe = once(() => {
  wrapMethod('QueryHelper', QueryHelper, 'getActiveFilters', (original) => {
    return function (entity, options, filters) {
      if (!(options instanceof Probe)) return original.call(this, entity, options, filters);
      options.push(filters);
      return [];
    };
  });
});

function probeFilters(em: EntityManager): FilterDefinition[] {
  const probe = new Probe();
  const [meta] = em.getMetadata();
  // It has gone through them before its first `await`.
  void em.applyFilters(internalName(meta), {}, probe as never, 'read');
  if (probe.length < 2) throw unsupported("MikroORM did not show an EntityManager's filters");
  return named(probe[1]);
}

/** For a cache that joins a running ORM: any EntityManager may already have a schema or filters. */
export function assumeInUse(config: object): void {
  installProbe();
  inUse.add(config);
  watchers.get(config)?.contextSet();
  watchers.get(config)?.filterAdded();
}

const install = once(() => {
  const { prototype } = EntityManager;
  wrapMethod('EntityManager', prototype, 'fork', (original) => {
    return function (options) {
      const fork = original.call(this, options);
      if (options?.schema || options?.session) watchers.get(this.config)?.contextSet();
      const filters = anyAdded && added.get(options?.disableContextResolution ? this : this.getContext(false));
      if (filters) added.set(fork, filters);
      return fork;
    };
  });
  wrapMethod('EntityManager', prototype, 'addFilter', (original) => {
    return function (...args) {
      original.apply(this, args);
      const filter = addedFilter(args);
      const em = this.getContext(false);
      // Its filters are read, this one too, when they are first needed.
      if (!added.has(em) && inUse.has(em.config)) return;
      const others = addedFilters(em).filter(({ name }) => name !== filter.name);
      added.set(em, [...others, filter]);
      anyAdded = true;
      watchers.get(this.config)?.filterAdded();
    };
  });
  if (hasSessions) {
    wrapMethod('EntityManager', prototype, 'mergeSessionContext', (original) => {
      return function (context) {
        watchers.get(this.config)?.contextSet();
        return original.call(this, context);
      };
    });
  }
  const schema = Object.getOwnPropertyDescriptor(prototype, 'schema');
  if (!schema?.set) throw unsupported('MikroORM has no EntityManager.schema setter');
  Object.defineProperty(prototype, 'schema', {
    ...schema,
    set(this: EntityManager, value: unknown) {
      if (value) watchers.get(this.config)?.contextSet();
      schema.set?.call(this, value);
    },
  });
});

/** Until `watcher` hears otherwise, a lookup need not find out which EntityManager it is for. */
export function watchEntityManagers(config: object, watcher: EmWatcher): void {
  install();
  watchers.set(config, watcher);
}
