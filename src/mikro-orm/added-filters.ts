// The filters of `em.addFilter`, which MikroORM keeps private.
import type { EntityManager } from '@mikro-orm/core';
import type { FilterDefinition } from './compat.ts';
import { internalEntityName } from './compat.ts';
import { unsupportedOrmError } from './supported-versions.ts';

export const toFilterDefinitions = (filters: object | undefined): FilterDefinition[] =>
  Object.entries(filters ?? {}).map(([name, filter]) => ({ ...filter, name }));

const added = new WeakMap<object, readonly FilterDefinition[]>();
const NONE: readonly FilterDefinition[] = [];
let anyAdded = false;

/** The configs of ORMs whose EntityManagers may have been given filters before anything was watching. */
export const configsUsedBeforeHooks = new WeakSet<object>();

/** Stands for the `filters` option, and collects the lists that MikroORM goes through: the ORM's, then its own. */
export class FilterProbe extends Array<Record<string, FilterDefinition>> {}

const needsProbe = (em: EntityManager) => !added.has(em) && configsUsedBeforeHooks.has(em.config);

export function addedFilters(em: EntityManager): readonly FilterDefinition[] {
  if (needsProbe(em)) added.set(em, probeFilters(em));
  return added.get(em) ?? NONE;
}

export function noteAddedFilter(em: EntityManager, filter: FilterDefinition): void {
  // Its filters are read, this one too, when they are first needed.
  if (needsProbe(em)) return;
  const others = addedFilters(em).filter(({ name }) => name !== filter.name);
  added.set(em, [...others, filter]);
  anyAdded = true;
}

/** `parent` is called only if some EntityManager has filters to pass on. */
export function inheritAddedFilters(fork: EntityManager, parent: () => EntityManager): void {
  const filters = anyAdded && added.get(parent());
  if (filters) added.set(fork, filters);
}

function probeFilters(em: EntityManager): FilterDefinition[] {
  const probe = new FilterProbe();
  const [meta] = em.getMetadata();
  // It has gone through them before its first `await`.
  void em.applyFilters(internalEntityName(meta), {}, probe as never, 'read');
  if (probe.length < 2) throw unsupportedOrmError("MikroORM did not show an EntityManager's filters");
  return toFilterDefinitions(probe[1]);
}
