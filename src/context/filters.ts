import { type EntityManager, type EntityMetadata, type MikroORM, QueryHelper, Utils } from '@mikro-orm/core';
import { ADD_DEPENDENCY, Bypass } from '../base/bypass.ts';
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

/** The filters, or why they cannot be cached. */
export type Evaluated = Filters | Bypass;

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

/** Yields what each filter function returns, and is resumed with that value once it has settled. */
function* evaluate(
  em: EntityManager,
  entities: readonly EntityMetadata[],
  watched: readonly string[],
): Generator<unknown, Evaluated, unknown> {
  const conditions = new Map<unknown, Condition[]>();
  const keys: unknown[] = [];
  const reached = new Set(entities);
  const read = new Set<EntityMetadata>();
  let fixed = true;
  for (const meta of reached) {
    for (const filter of activeFilters(meta, em.config.get('filters'), addedFilters(em))) {
      let { cond } = filter;
      if (typeof cond === 'function') {
        fixed = false;
        const args = filterParams(em, filter.name);
        if (!args && cond.length > 0 && filter.args !== false) {
          return refusal(`filter '${filter.name}' has no parameters`, 'Set them with em.setFilterParams()');
        }
        cond = yield cond(args, 'read', em, { schema: em.schema }, meta.className);
      }
      // The time would make a new snapshot for every lookup, or one that nothing ever expires.
      if (comparesWithClock(meta, cond, cond === filter.cond ? undefined : []))
        return refusal(
          `filter '${filter.name}' compares with the time`,
          'Turn it off by default, and test the rows in JavaScript',
        );
      const where = QueryHelper.processWhere({
        where: Utils.copy(cond) as never,
        entityName: internalName(meta),
        metadata: em.getMetadata(),
        platform: em.getPlatform(),
        aliased: true,
      }) as object;
      if (Reflect.ownKeys(where).length === 0) continue;
      conditions.set(meta.class, [...(conditions.get(meta.class) ?? []), { where, strict: !!filter.strict }]);
      keys.push([meta.className, filter.name, where, !!filter.strict]);
      read.add(meta);
      eachJoin(meta, where, (prop) => {
        for (const target of targetsOf(prop)) {
          reached.add(target);
          read.add(target);
        }
      });
    }
  }
  if (keys.length === 0) return { ...NO_FILTERS, fixed };
  const unwatched = [...read].find((meta) => !watched.includes(tableNamesOf(meta)[0]));
  if (unwatched) return refusal(`a filter reads ${unwatched.className}`, ADD_DEPENDENCY);
  const key = structuralKey(keys);
  return typeof key === 'string' && !key.includes('[raw]')
    ? { key, conditions, fixed }
    : refusal('a filter has raw SQL or a pattern', 'Write it as a plain condition');
}

export function filterParams(em: EntityManager, name: string): unknown {
  // The global EntityManager throws when asked, and cannot have been given any.
  return em.global && !em.config.get('allowGlobalContext') ? undefined : em.getFilterParams(name);
}

/** Evaluates the caller's filters on `entities`: at once, unless one of them is async. Never throws. */
export function evaluateFilters(
  em: EntityManager,
  entities: readonly EntityMetadata[],
  watched: readonly string[],
): Evaluated | Promise<Evaluated> {
  const steps = evaluate(em, entities, watched);
  // The query that is sent instead raises the same error, as MikroORM words it.
  const failed = () => refusal('a filter threw');
  const resume = (value: unknown): Evaluated | Promise<Evaluated> => {
    try {
      const step = steps.next(value);
      if (step.done) return step.value;
      return step.value instanceof Promise ? step.value.then(resume, failed) : resume(step.value);
    } catch {
      return failed();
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
