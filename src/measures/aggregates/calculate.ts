import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { checkOptions, isObject, type OptionRule, optionRules } from '../../base/option-rules.ts';
import type { RowData } from '../../base/sql-types.ts';
import { checkEntityManager } from '../../mikro-orm/check-manager.ts';
import type { EntityHandle, EntityOf } from '../../mikro-orm/entity-types.ts';
import { requireMetadata } from '../../mikro-orm/metadata.ts';
import { StatementRunner, type StatementRunnerOptions } from '../../mikro-orm/statement-runner.ts';
import { prepareCondition } from '../comparison.ts';
import { ConditionScanner } from '../condition.ts';
import { defineMeasures, ErrorSubject } from '../definition.ts';
import { entitiesOnPath, resolveRowMeasure } from '../measure.ts';
import { type Calculation, CalculationSql } from './calculation-sql.ts';
import { GapFiller } from './fill-periods.ts';
import { type CriteriaOptions, GroupCriteria } from './group-criteria.ts';
import { resolveGroups } from './groups.ts';
import { groupedStatementsFor } from './statements.ts';
import type { Calculated, CalculateOptions } from './types.ts';

const CHECKED_LATER: OptionRule = ['anything', () => true];
const RULES: Record<string, OptionRule> = {
  values: CHECKED_LATER,
  where: optionRules.condition,
  groupBy: ['a path, or an array of paths and periods', (v) => typeof v === 'string' || isObject(v)],
  having: optionRules.condition,
  orderBy: CHECKED_LATER,
  limit: CHECKED_LATER,
  offset: CHECKED_LATER,
  filters: ["as in em.find's options", (v) => typeof v === 'boolean' || isObject(v)],
  schema: optionRules.name,
};

interface CalculationOptions extends StatementRunnerOptions, CriteriaOptions {
  readonly values: unknown;
  readonly where?: object;
  readonly groupBy?: unknown;
}

/** Without groups the result is one object, which these options could only take away. */
function checkIsGrouped(options: CalculationOptions, entity: string): void {
  const name = (['having', 'orderBy', 'limit', 'offset'] as const).find((one) => options[one] !== undefined);
  if (!name || options.groupBy !== undefined) return;
  const predicate = "has no groups to work on. Add 'groupBy', or leave it out.";
  throw new ErrorSubject(entity, `Option '${name}'`).error('INVALID_OPTION', predicate, options[name]);
}

/** Checks all the options before any SQL is sent, and then flushes as a query would. */
async function prepare(em: EntityManager, meta: EntityMetadata, options: CalculationOptions): Promise<Calculation> {
  const { className } = meta;
  const definitions = defineMeasures(options.values, 'calculate()', className, { perOwner: false });
  const { joins } = new ConditionScanner(new ErrorSubject(className, "Option 'where'")).scan(meta, options.where);
  const measures = definitions.map((definition) => resolveRowMeasure(em, meta, definition));
  const names = definitions.map(({ name }) => name);
  const groups = resolveGroups(em, meta, options.groupBy ?? [], names);
  checkIsGrouped(options, className);
  const having = prepareCondition(em, options.having);
  const criteria = new GroupCriteria(className, measures, groups, { ...options, having });
  const runner = new StatementRunner(em, options);
  const paths = [...measures.flatMap(({ terms }) => terms), ...groups.map(({ path }) => path)];
  await runner.flush(new Set([...paths.flatMap(entitiesOnPath), ...joins]));
  const statements = await groupedStatementsFor(runner, measures, {
    comparing: criteria.comparesValues,
    baseWhere: options.where,
    allRows: groups.length > 0 ? { id: '', hops: [], rows: meta } : undefined,
  });
  return { runner, measures, groups, criteria, statements };
}

async function run(calculation: Calculation, allYears: boolean): Promise<RowData[]> {
  const query = new CalculationSql(calculation, allYears);
  const filler = calculation.groups.some(({ period }) => period?.fillsGaps) && new GapFiller(calculation, query);
  const rows = await calculation.runner.run(await (filler ? query.selectAll() : query.selectPage()));
  // To keep the query short, it lists time zone offsets only for the usual years, unless a row turns out to lie outside
  // them.
  if (rows.some((row) => query.isOutsideYears(row))) return run(calculation, true);
  return (filler ? filler.pageOf(rows) : rows).map((row) => query.read(row));
}

/**
 * Computes counts, sums and other measures of an entity's rows in one query. It gives one object of values or, with
 * `groupBy`, an array with an object for each group.
 *
 * @example
 * ```ts
 * import { calculate } from 'mikro-orm-finder-cache/aggregates';
 *
 * const { posts } = await calculate(em, Post, { values: { posts: { count: '*' } } });
 *
 * const months = await calculate(em, Post, {
 *   where: { published: true },
 *   groupBy: { month: { by: 'createdAt', period: 'month' } },
 *   values: { posts: { count: '*' } },
 * }); // [{ month: Date, posts: 10 }, ...]
 *
 * const busiest = await calculate(em, Post, {
 *   groupBy: 'category',
 *   values: { posts: { count: '*' } },
 *   having: { posts: { $gte: 10 } },
 *   orderBy: { posts: 'desc' },
 *   limit: 3,
 * });
 * ```
 */
export async function calculate<E extends EntityHandle, const M, const G = undefined>(
  em: EntityManager,
  entity: E,
  options: CalculateOptions<EntityOf<E>, M, G>,
): Promise<Calculated<EntityOf<E>, M, G>> {
  const meta = requireMetadata(checkEntityManager(em, 'calculate()'), entity, 'calculate()');
  const checked = checkOptions('calculate()', options as CalculationOptions, RULES, meta.className);
  const rows = await run(await prepare(em, meta, checked), false);
  return (checked.groupBy === undefined ? rows[0] : rows) as never;
}
