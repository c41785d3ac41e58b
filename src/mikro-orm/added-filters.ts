// Tracks the filters that `em.addFilter` has given each EntityManager, as MikroORM keeps them private.
import type { EntityManager } from '@mikro-orm/core';
import type { FilterDefinition } from './compat.ts';
import { internalEntityName } from './compat.ts';
import { unsupportedOrmError } from './supported-versions.ts';

export const toFilterDefinitions = (filters: object | undefined): FilterDefinition[] =>
  Object.entries(filters ?? {}).map(([name, filter]) => ({ ...filter, name }));

const added = new WeakMap<object, readonly FilterDefinition[]>();
const NONE: readonly FilterDefinition[] = [];
let anyAdded = false;

/**
 * The configs of the ORMs that were in use before the hooks were installed. Their EntityManagers may have filters that
 * the hooks never saw, so those have to be probed for.
 */
export const configsUsedBeforeHooks = new WeakSet<object>();

/**
 * Passed to MikroORM as the `filters` option, to reveal an EntityManager's filters. A hook fills it with the lists that
 * MikroORM goes through: first the ORM's, then the EntityManager's.
 */
export class FilterProbe extends Array<Record<string, FilterDefinition>> {}

const needsProbe = (em: EntityManager) => !added.has(em) && configsUsedBeforeHooks.has(em.config);

export function addedFilters(em: EntityManager): readonly FilterDefinition[] {
  if (needsProbe(em)) added.set(em, probeFilters(em));
  return added.get(em) ?? NONE;
}

export function noteAddedFilter(em: EntityManager, filter: FilterDefinition): void {
  // The probe will find this filter with the others, when they are first needed.
  if (needsProbe(em)) return;
  const others = addedFilters(em).filter(({ name }) => name !== filter.name);
  added.set(em, [...others, filter]);
  anyAdded = true;
}

/** Gives a fork its parent's filters. `parent` is called only if some EntityManager has had a filter added. */
export function inheritAddedFilters(fork: EntityManager, parent: () => EntityManager): void {
  const filters = anyAdded && added.get(parent());
  if (filters) added.set(fork, filters);
}

function probeFilters(em: EntityManager): FilterDefinition[] {
  const probe = new FilterProbe();
  const [meta] = em.getMetadata();
  // `applyFilters` goes through the lists before its first `await`, so the probe is filled when this call returns.
  void em.applyFilters(internalEntityName(meta), {}, probe as never, 'read');
  if (probe.length < 2) throw unsupportedOrmError("MikroORM did not show an EntityManager's filters");
  return toFilterDefinitions(probe[1]);
}
