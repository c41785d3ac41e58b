import type { EntityMetadata } from '@mikro-orm/core';
import type { CachedOrm } from '../extension/lifecycle/cached-orm.ts';
import type { CacheSettings, CommonOptions } from '../tables/options/options.ts';
import type { DerivedRecipe } from './cached-function.ts';
import { CachedFunction } from './cached-function.ts';
import { trackFlushes } from './flush-tracking.ts';
import type { ResolvedDependency } from './function-dependencies.ts';
import { FunctionDependencies } from './function-dependencies.ts';
import { computeOnPrimary } from './replicas.ts';

/**
 * Works out a derived function's settings. Unless its options say otherwise, it takes the shortest `ttl` and
 * `expiresIn` of the cached tables that it depends on, so that it is no staler than they are, and the first one's
 * store.
 */
function functionSettings(
  cachedOrm: CachedOrm,
  entities: readonly EntityMetadata[],
  options: CommonOptions,
): CacheSettings {
  const cached = entities.flatMap((meta) => cachedOrm.tables.get(meta.class)?.settings ?? []);
  const shortest = (name: 'ttl' | 'expiresIn') =>
    Math.min(cachedOrm.tables.defaults[name], ...cached.map((one) => one[name]));
  const inherited = {
    store: (cached[0] ?? cachedOrm.tables.defaults).store,
    ttl: shortest('ttl'),
    expiresIn: shortest('expiresIn'),
    shadow: entities.some((meta) => (cachedOrm.tables.get(meta.class)?.settings ?? cachedOrm.tables.defaults).shadow),
  };
  const enabled = cached.every((one) => one.enabled);
  return cachedOrm.tables.settingsFor(entities[0].className, { ...inherited, ...options, enabled, staleIfError: 0 });
}

/** Sets a derived function up in one ORM, so that the ORM's writes to the function's tables expire its values. */
export function attachFunction<V>(
  cachedOrm: CachedOrm,
  named: readonly ResolvedDependency[],
  options: CommonOptions,
  recipe: DerivedRecipe<V>,
): CachedFunction<V> {
  const resolved = recipe.dependencies?.(cachedOrm.orm, named) ?? named;
  const dependencies = new FunctionDependencies(cachedOrm, cachedOrm.tables, named[0].meta, resolved, recipe.list);
  const settings = functionSettings(cachedOrm, dependencies.entities, options);
  const cached = new CachedFunction(cachedOrm, dependencies, settings, recipe);
  cachedOrm.addDerived(recipe.nameFor(dependencies.meta.className), cached);
  if (cachedOrm.orm.config.get('replicas')?.length) computeOnPrimary(cachedOrm.orm);
  const wanted = () => cached.entries.all().some((entry) => entry.loaded);
  for (const { meta, spec } of dependencies.ownerScopes) trackFlushes(cachedOrm, { meta, spec, wanted });
  return cached;
}
