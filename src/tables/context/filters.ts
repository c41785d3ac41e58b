// Evaluates a caller's MikroORM filters into plain conditions, which identify its snapshot and are used to load it.
import { type EntityManager, type EntityMetadata, type MikroORM, QueryHelper, Utils } from '@mikro-orm/core';
import { ADD_DEPENDENCY_REMEDY, Bypass } from '../../base/bypass.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { structuralKey } from '../../base/structural-key.ts';
import { toFilterDefinitions } from '../../mikro-orm/added-filters.ts';
import type { FilterDefinition } from '../../mikro-orm/compat.ts';
import { internalEntityName } from '../../mikro-orm/compat.ts';
import { entityClassOf } from '../../mikro-orm/entity.ts';
import type { ManagerState } from '../../mikro-orm/manager-state.ts';
import { forEachJoin, relationTargetsOf, tableNamesOf } from '../../mikro-orm/metadata.ts';
import { comparesWithClock } from '../../mikro-orm/user-expressions.ts';

/** A filter that is switched on for one entity. */
export interface ActiveFilter {
  readonly meta: EntityMetadata;
  readonly name: string;
  readonly cond: unknown;
  readonly needsParams: boolean;
  readonly strict: boolean;
  /** True if every caller has the filter with the same condition: it is neither a function nor added at run time. */
  readonly fixed: boolean;
}

/** The condition that one filter puts on an entity's rows. */
export interface FilterClause {
  readonly filter: Pick<ActiveFilter, 'meta' | 'name' | 'strict' | 'fixed'>;
  readonly where: object;
}

/**
 * The evaluated filters of one caller. A load applies these clauses and does not call the filters again, so a snapshot
 * always holds the rows that its key describes.
 */
export interface EvaluatedFilters {
  /** Identifies the clauses. It is empty if there are none. */
  readonly key: string;
  readonly clauses: readonly FilterClause[];
  /** Whether every active filter is fixed, including those that gave no clause. */
  readonly fixed: boolean;
}

export const NO_FILTERS: EvaluatedFilters = { key: '', clauses: [], fixed: true };

/** Whether a clause can hide rows of `meta`. */
export const filtersCanHide = ({ clauses }: EvaluatedFilters, meta: EntityMetadata | undefined) =>
  clauses.some(({ filter }) => filter.meta.class === meta?.class);

const filterBypass = (cause: string, remedy?: string) => new Bypass('filter', cause, { remedy });

/** A read's `filters` option. It switches filters on or off by name, and can give them parameters. */
export type FilterSwitches = Readonly<Record<string, unknown>>;

/** The filters that are on for `meta`, in MikroORM's order: of two with one name, the first wins. */
function switchedOn(
  meta: EntityMetadata,
  config: object | undefined,
  addedFilters: readonly FilterDefinition[],
  switches: FilterSwitches = {},
) {
  const active = new Map<string, FilterDefinition>();
  const covers = (entity: unknown) => entity === meta.className || entityClassOf(entity) === meta.class;
  for (const filter of [...toFilterDefinitions(config), ...addedFilters, ...toFilterDefinitions(meta.filters)]) {
    const on = switches[filter.name] !== false && (filter.default || Object.hasOwn(switches, filter.name));
    const applies = on && (!filter.entity || [filter.entity].flat().some(covers));
    if (applies && !active.has(filter.name)) active.set(filter.name, filter);
  }
  return [...active.values()];
}

/** The filters that are on for `meta` in a new EntityManager. */
export function declaredFilters(orm: MikroORM, meta: EntityMetadata): FilterDefinition[] {
  return switchedOn(meta, orm.config.get('filters'), []);
}

export function activeFilters(
  em: EntityManager,
  meta: EntityMetadata,
  addedFilters: readonly FilterDefinition[],
  switches?: FilterSwitches,
): ActiveFilter[] {
  return switchedOn(meta, em.config.get('filters'), addedFilters, switches).map((filter) => {
    const { name, cond, args, strict } = filter;
    const computed = typeof cond === 'function';
    const needsParams = computed && cond.length > 0 && args !== false;
    return { meta, name, cond, needsParams, strict: !!strict, fixed: !computed && !addedFilters.includes(filter) };
  });
}

/** Gives a filter's condition. If that is a function, it is called as MikroORM would call it. */
export function callFilter(em: EntityManager, state: ManagerState, filter: ActiveFilter): unknown {
  const { meta, name, cond } = filter;
  if (typeof cond !== 'function') return cond;
  const args = state.params(em, name);
  if (!args && filter.needsParams) {
    throw filterBypass(`filter '${name}' has no parameters`, 'Set them with em.setFilterParams()');
  }
  return cond(args, 'read', em, { schema: state.schema }, meta.className);
}

/** Processes a filter's result into the form in which the driver would get it. */
function conditionOf(em: EntityManager, filter: ActiveFilter, cond: unknown): object {
  const { meta } = filter;
  const inputs = typeof filter.cond === 'function' ? [] : undefined;
  // A comparison with the time would make a new snapshot for every lookup, or one that goes stale with no write.
  if (comparesWithClock(meta, cond, inputs)) {
    throw filterBypass(
      `filter '${filter.name}' compares with the time`,
      'Turn it off by default, and test the rows in JavaScript',
    );
  }
  return QueryHelper.processWhere({
    where: Utils.copy(cond) as never,
    entityName: internalEntityName(meta),
    metadata: em.getMetadata(),
    platform: em.getPlatform(),
    aliased: true,
  }) as object;
}

/** A cached table or a derived function, whose contents filters can change. */
export interface FilterSubject {
  /** The entities whose filters apply to it. */
  readonly filtered: readonly EntityMetadata[];
  /** The names of the tables that it depends on, in lower case. */
  readonly sourceNames: readonly string[];
}

/** Yields each filter that is not fixed, and is resumed with its result, so one loop serves sync and async filters. */
function* evaluate(
  em: EntityManager,
  addedFilters: readonly FilterDefinition[],
  { filtered, sourceNames }: FilterSubject,
): Generator<ActiveFilter, EvaluatedFilters, unknown> {
  const clauses: FilterClause[] = [];
  const reached = new Set(filtered);
  const read = new Set<EntityMetadata>();
  let fixed = true;
  for (const meta of reached) {
    for (const filter of activeFilters(em, meta, addedFilters)) {
      fixed &&= filter.fixed;
      const where = conditionOf(em, filter, filter.fixed ? filter.cond : yield filter);
      if (Reflect.ownKeys(where).length === 0) continue;
      // The clause leaves out the filter's function, which may close over a request and would keep it in memory.
      clauses.push({ filter: { meta, name: filter.name, strict: filter.strict, fixed: filter.fixed }, where });
      read.add(meta);
      forEachJoin(meta, where, (prop) => {
        for (const target of relationTargetsOf(prop)) {
          reached.add(target);
          read.add(target);
        }
      });
    }
  }
  const unwatched = [...read].find((meta) => !sourceNames.includes(tableNamesOf(meta)[0]));
  if (unwatched) throw filterBypass(`a filter reads ${unwatched.className}`, ADD_DEPENDENCY_REMEDY);
  return { key: filterKeyOf(clauses), clauses, fixed };
}

/** The key that identifies these clauses. Throws a `Bypass` if they hold something that cannot be compared. */
export function filterKeyOf(clauses: readonly FilterClause[]): string {
  if (clauses.length === 0) return '';
  const key = structuralKey(
    clauses.map(({ filter, where }) => [filter.meta.className, filter.name, where, filter.strict]),
  );
  if (typeof key === 'string' && !key.includes('[raw]')) return key;
  throw filterBypass('a filter has raw SQL or a pattern', 'Write it as a plain condition');
}

/** Turns a filter's error into a bypass. The query that is sent instead raises the error as MikroORM would. */
export function throwFilterBypass(caught: unknown): never {
  throw caught instanceof Bypass ? caught : filterBypass('a filter threw');
}

/** Evaluates a caller's filters, synchronously unless `resultOf` returns a promise. Throws only a `Bypass`. */
export function evaluateFilters(
  em: EntityManager,
  { addedFilters }: ManagerState,
  subject: FilterSubject,
  resultOf: (filter: ActiveFilter) => unknown,
): MaybeAsync<EvaluatedFilters> {
  const steps = evaluate(em, addedFilters, subject);
  const resume = (value: unknown): MaybeAsync<EvaluatedFilters> => {
    try {
      const step = steps.next(value);
      if (step.done) return step.value;
      const result = resultOf(step.value);
      return result instanceof Promise ? result.then(resume, throwFilterBypass) : resume(result);
    } catch (caught) {
      return throwFilterBypass(caught);
    }
  };
  return resume(undefined);
}

/** Makes `em` apply exactly these clauses, in place of evaluating its own filters. */
export function imposeFilters(em: EntityManager, { clauses }: EvaluatedFilters): void {
  const applyFilters = async (entity: never, where: object | undefined, options: unknown) => {
    const meta = em.getMetadata().get(entity);
    const own = options === false ? [] : clauses.filter(({ filter }) => filter.meta.class === meta.class);
    if (own.length === 0) return where;
    const all = own.map(({ where: cond, filter }) =>
      Object.defineProperty(Utils.copy(cond), '__strict', { value: filter.strict }),
    );
    if (where && Reflect.ownKeys(where).length > 0) all.push(where);
    return all.length > 1 ? { $and: all } : all[0];
  };
  Object.assign(em, { applyFilters });
}
