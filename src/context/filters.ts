import { type EntityManager, type EntityMetadata, type MikroORM, QueryHelper, Utils } from '@mikro-orm/core';
import { ADD_DEPENDENCY, Bypass } from '../base/bypass.ts';
import type { MaybeAsync } from '../base/maybe-async.ts';
import { structuralKey } from '../base/structural.ts';
import { addedFilters, named } from '../mikro-orm/added-filters.ts';
import type { FilterDefinition } from '../mikro-orm/compat.ts';
import { internalName } from '../mikro-orm/compat.ts';
import { classOf } from '../mikro-orm/entity.ts';
import { comparesWithClock } from '../mikro-orm/expressions.ts';
import { eachJoin, tableNamesOf, targetsOf } from '../mikro-orm/metadata.ts';

interface Condition {
  readonly where: object;
  readonly strict: boolean;
}

/** The filters in force for one caller, evaluated. Loading with these, not with the caller, keeps rows and key in step. */
export interface Filters {
  /** Equal only for equal conditions; empty if there are none. */
  readonly key: string;
  /** By entity class. */
  readonly conditions: ReadonlyMap<unknown, readonly Condition[]>;
  /** Whether every caller gets the same, short of `em.addFilter`. */
  readonly fixed: boolean;
}

export const NO_FILTERS: Filters = { key: '', conditions: new Map(), fixed: true };

const refusal = (cause: string, remedy?: string) => new Bypass('filter', cause, { remedy });

/** In MikroORM's order: of two active filters with one name, the first wins. */
function activeFilters(meta: EntityMetadata, config: object | undefined, added: readonly FilterDefinition[]) {
  const active = new Map<string, FilterDefinition>();
  const covers = (entity: unknown) => entity === meta.className || classOf(entity) === meta.class;
  for (const filter of [...named(config), ...added, ...named(meta.filters)]) {
    const applies = filter.default && (!filter.entity || [filter.entity].flat().some(covers));
    if (applies && !active.has(filter.name)) active.set(filter.name, filter);
  }
  return [...active.values()];
}

/** The filters that are on for `meta` in a new EntityManager. */
export function declaredFilters(orm: MikroORM, meta: EntityMetadata): FilterDefinition[] {
  return activeFilters(meta, orm.config.get('filters'), []);
}

/** Calls a filter's function as MikroORM would. */
function callFilter(
  em: EntityManager,
  meta: EntityMetadata,
  { name, cond, args: takesArgs }: FilterDefinition,
): unknown {
  const call = cond as (...args: unknown[]) => unknown;
  const args = filterParams(em, name);
  if (!args && call.length > 0 && takesArgs !== false) {
    throw refusal(`filter '${name}' has no parameters`, 'Set them with em.setFilterParams()');
  }
  return call(args, 'read', em, { schema: em.schema }, meta.className);
}

/** What a filter has given, as the driver would get it. */
function conditionOf(em: EntityManager, meta: EntityMetadata, filter: FilterDefinition, cond: unknown): object {
  const inputs = cond === filter.cond ? undefined : [];
  // The time would make a new snapshot for every lookup, or one that nothing ever expires.
  if (comparesWithClock(meta, cond, inputs)) {
    throw refusal(
      `filter '${filter.name}' compares with the time`,
      'Turn it off by default, and test the rows in JavaScript',
    );
  }
  return QueryHelper.processWhere({
    where: Utils.copy(cond) as never,
    entityName: internalName(meta),
    metadata: em.getMetadata(),
    platform: em.getPlatform(),
    aliased: true,
  }) as object;
}

/** Yields what each filter function returns, and is resumed with that value once it has settled. */
function* evaluate(
  em: EntityManager,
  entities: readonly EntityMetadata[],
  watched: readonly string[],
): Generator<unknown, Filters, unknown> {
  const conditions = new Map<unknown, Condition[]>();
  const keys: unknown[] = [];
  const reached = new Set(entities);
  const read = new Set<EntityMetadata>();
  let fixed = true;
  for (const meta of reached) {
    for (const filter of activeFilters(meta, em.config.get('filters'), addedFilters(em))) {
      const computed = typeof filter.cond === 'function';
      fixed &&= !computed;
      const where = conditionOf(em, meta, filter, computed ? yield callFilter(em, meta, filter) : filter.cond);
      if (Reflect.ownKeys(where).length === 0) continue;
      const strict = !!filter.strict;
      conditions.set(meta.class, [...(conditions.get(meta.class) ?? []), { where, strict }]);
      keys.push([meta.className, filter.name, where, strict]);
      read.add(meta);
      eachJoin(meta, where, (prop) => {
        for (const target of targetsOf(prop)) {
          reached.add(target);
          read.add(target);
        }
      });
    }
  }
  return keys.length === 0 ? { ...NO_FILTERS, fixed } : { key: keyOf(keys, read, watched), conditions, fixed };
}

/** Throws a `Bypass` if the conditions have no key, or `read` a table that expires nothing. */
function keyOf(keys: readonly unknown[], read: ReadonlySet<EntityMetadata>, watched: readonly string[]): string {
  const unwatched = [...read].find((meta) => !watched.includes(tableNamesOf(meta)[0]));
  if (unwatched) throw refusal(`a filter reads ${unwatched.className}`, ADD_DEPENDENCY);
  const key = structuralKey(keys);
  if (typeof key === 'string' && !key.includes('[raw]')) return key;
  throw refusal('a filter has raw SQL or a pattern', 'Write it as a plain condition');
}

export function filterParams(em: EntityManager, name: string): unknown {
  // The global EntityManager throws when asked, and cannot have been given any.
  return em.global && !em.config.get('allowGlobalContext') ? undefined : em.getFilterParams(name);
}

/** The query that is sent instead raises a filter's error again, as MikroORM words it. */
function failed(caught: unknown): never {
  throw caught instanceof Bypass ? caught : refusal('a filter threw');
}

/** Evaluates the caller's filters on `entities`: at once, unless one of them is async. Throws only a `Bypass`. */
export function evaluateFilters(
  em: EntityManager,
  entities: readonly EntityMetadata[],
  watched: readonly string[],
): MaybeAsync<Filters> {
  const steps = evaluate(em, entities, watched);
  const resume = (value: unknown): MaybeAsync<Filters> => {
    try {
      const step = steps.next(value);
      if (step.done) return step.value;
      return step.value instanceof Promise ? step.value.then(resume, failed) : resume(step.value);
    } catch (caught) {
      return failed(caught);
    }
  };
  return resume(undefined);
}

/** Makes `em` apply exactly these filters, in place of evaluating its own. */
export function imposeFilters(em: EntityManager, filters: Filters): void {
  const applyFilters = async (entity: never, where: object | undefined, options: unknown) => {
    const conditions = options === false ? undefined : filters.conditions.get(em.getMetadata().get(entity).class);
    if (!conditions) return where;
    const all = conditions.map(({ where: cond, strict }) =>
      Object.defineProperty(Utils.copy(cond), '__strict', { value: strict }),
    );
    if (where && Reflect.ownKeys(where).length > 0) all.push(where);
    return all.length > 1 ? { $and: all } : all[0];
  };
  Object.assign(em, { applyFilters });
}
