import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { checkOptions, isObject, type OptionRule, optionRules } from '../../base/option-rules.ts';
import { andSql, joinSql, SelectList, SqlFragment, selectedColumn, sql, verbatimSql } from '../../base/sql-fragment.ts';
import type { RowData } from '../../base/sql-types.ts';
import { checkEntityManager } from '../../mikro-orm/check-manager.ts';
import type { EntityHandle, EntityOf } from '../../mikro-orm/entity-types.ts';
import { requireMetadata } from '../../mikro-orm/metadata.ts';
import { StatementRunner, type StatementRunnerOptions } from '../../mikro-orm/statement-runner.ts';
import { ConditionScanner } from '../condition.ts';
import { defineMeasures, ErrorSubject } from '../definition.ts';
import { entitiesOnPath, type Measure, resolveRowMeasure } from '../measure.ts';
import { aggregationOf } from '../scalar-type.ts';
import { MeasureValues } from '../values.ts';
import { fillEmptyPeriods, type GroupKey, type ResultRow } from './fill-periods.ts';
import { type ResolvedGroup, readGroupValue, resolveGroups } from './groups.ts';
import { OUTSIDE_USUAL_YEARS } from './period-buckets.ts';
import type { RouteRows } from './route-rows.ts';
import {
  type GroupedStatement,
  groupColumnName,
  groupedStatementsFor,
  measureColumnsIn,
  type StatementGrouping,
} from './statements.ts';
import type { Calculated, CalculateOptions } from './types.ts';

const RULES: Record<string, OptionRule> = {
  values: ['an object of measures', () => true],
  where: optionRules.condition,
  groupBy: ['a path, or an array of paths and periods', (v) => typeof v === 'string' || isObject(v)],
  filters: ["as in em.find's options", (v) => typeof v === 'boolean' || isObject(v)],
  schema: optionRules.name,
};

interface CalculationOptions extends StatementRunnerOptions {
  readonly values: unknown;
  readonly where?: object;
  readonly groupBy?: unknown;
}

/** Writes and runs the query of one `calculate` call. The constructor checks the options, before any SQL is sent. */
class CalculationQuery {
  readonly #runner: StatementRunner;
  readonly #meta: EntityMetadata;
  readonly #where: object | undefined;
  readonly #measures: readonly Measure[];
  readonly #groups: readonly ResolvedGroup[];
  readonly #entities: ReadonlySet<EntityMetadata>;

  constructor(em: EntityManager, meta: EntityMetadata, options: CalculationOptions) {
    const definitions = defineMeasures(options.values, 'calculate()', meta.className, { perOwner: false });
    const { joins } = new ConditionScanner(new ErrorSubject(meta.className, "Option 'where'")).scan(
      meta,
      options.where,
    );
    this.#runner = new StatementRunner(em, options);
    this.#meta = meta;
    this.#where = options.where;
    this.#measures = definitions.map((definition) => resolveRowMeasure(em, meta, definition));
    this.#groups = resolveGroups(
      em,
      meta,
      options.groupBy ?? [],
      definitions.map(({ name }) => name),
    );
    const paths = [...this.#measures.flatMap(({ terms }) => terms), ...this.#groups.map(({ path }) => path)];
    this.#entities = new Set([...paths.flatMap(entitiesOnPath), ...joins]);
  }

  async run(): Promise<RowData[]> {
    const groups = this.#groups;
    await this.#runner.flush(this.#entities);
    const allRows = groups.length > 0 ? { id: '', hops: [], rows: this.#meta } : undefined;
    const statements = await groupedStatementsFor(this.#runner, this.#measures, {
      baseWhere: this.#where,
      allRows,
    });
    let results = await this.#fetch(statements, false);
    // To keep the statement short, it lists time zone offsets only for the usual years, unless a row turns out to lie
    // outside them.
    if (results.some(({ groupKeys }) => groupKeys.some(({ rank }) => rank === OUTSIDE_USUAL_YEARS)))
      results = await this.#fetch(statements, true);
    if (this.#fillsGaps)
      results = fillEmptyPeriods(
        groups,
        results,
        new MeasureValues(
          this.#measures,
          this.#measures.map(() => []),
        ),
      );
    return results.map(({ groupKeys, values }) => ({
      ...Object.fromEntries(groups.map((group, i) => [group.name, readGroupValue(group, groupKeys[i].cells)])),
      ...values.read(),
    }));
  }

  get #fillsGaps(): boolean {
    return this.#groups.some(({ period }) => period?.fillsGaps);
  }

  async #grouping(rows: RouteRows, allYears: boolean): Promise<StatementGrouping> {
    const [by, tests] = [[] as SqlFragment[], [] as (SqlFragment | undefined)[]];
    for (const { path, valueTypes, period } of this.#groups) {
      const values = await rows.valuesAt(path.end, valueTypes);
      by.push(...(period ? [period.numberSql(values[0], allYears)] : values));
      tests.push(period?.rangeTest(values[0]));
    }
    return { by, test: andSql(tests) };
  }

  /** Joins the statements on their groups. Left joins are enough, as the first statement has every group. */
  async #fromClause(
    statements: readonly GroupedStatement[],
    aliases: readonly string[],
    allYears: boolean,
  ): Promise<SqlFragment> {
    const { nullSafeEqual } = aggregationOf(this.#runner.em.getPlatform());
    const tables = [];
    for (const [at, statement] of statements.entries()) {
      const groupings = [];
      for (const rows of statement.rows) groupings.push(await this.#grouping(rows, allYears));
      const table = sql`(${statement.write(groupings)}) as ${new SqlFragment(aliases[at])}`;
      const on = groupings[0].by.map((_, i) =>
        nullSafeEqual(selectedColumn(aliases[0], groupColumnName(i)), selectedColumn(aliases[at], groupColumnName(i))),
      );
      tables.push(at === 0 ? table : sql`left join ${table} on ${andSql(on) ?? sql`1 = 1`}`);
    }
    return joinSql(tables, ' ');
  }

  /** Writes one group's part of `order by`, with nulls last on every database. */
  #orderOf({ valueTypes, period }: ResolvedGroup, columns: readonly SqlFragment[]): SqlFragment {
    const platform = this.#runner.em.getPlatform();
    const keys = columns.map((column, i) => {
      const order = period ? undefined : valueTypes[i].prop.customOrder;
      const ranked = order && verbatimSql(String(platform.generateCustomOrder(column.text, order as string[])));
      return sql`${column} is null, ${ranked || column}`;
    });
    return joinSql(keys);
  }

  async #fetch(statements: readonly GroupedStatement[], allYears: boolean): Promise<ResultRow[]> {
    const aliases = statements.map(() => this.#runner.nextAlias());
    const list = new SelectList();
    const orders: SqlFragment[] = [];
    let next = 0;
    const keyReaders = this.#groups.map((group) => {
      const { valueTypes, period } = group;
      const columns = valueTypes.map(() => selectedColumn(aliases[0], groupColumnName(next++)));
      const order = this.#orderOf(group, columns);
      orders.push(order);
      if (period) return periodKeyReader(list.add(columns[0]));
      const names = columns.map((column, i) => list.add(valueTypes[i].selectSql(column)));
      const rank = this.#fillsGaps ? list.add(sql`dense_rank() over (order by ${order})`) : undefined;
      return (row: RowData): GroupKey => ({
        cells: names.map((name) => row[name]),
        rank: rank ? Number(row[rank]) : 0,
      });
    });
    const cellNames = this.#measures.map((measure) =>
      measureColumnsIn(statements, measure).flatMap(({ at, cells }) =>
        cells.map((name) => list.add(selectedColumn(aliases[at], name))),
      ),
    );
    const select = sql`select ${list.toSql()} from ${await this.#fromClause(statements, aliases, allYears)}`;
    const rows = await this.#runner.run(orders.length > 0 ? sql`${select} order by ${joinSql(orders)}` : select);
    return rows.map((row) => ({
      groupKeys: keyReaders.map((readKey) => readKey(row)),
      values: new MeasureValues(
        this.#measures,
        cellNames.map((names) => names.map((name) => row[name])),
      ),
    }));
  }
}

const periodKeyReader =
  (name: string) =>
  (row: RowData): GroupKey =>
    row[name] === null ? { cells: [null], rank: Infinity } : { cells: [Number(row[name])], rank: Number(row[name]) };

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
 * ```
 */
export async function calculate<E extends EntityHandle, const M, const G = undefined>(
  em: EntityManager,
  entity: E,
  options: CalculateOptions<EntityOf<E>, M, G>,
): Promise<Calculated<EntityOf<E>, M, G>> {
  const meta = requireMetadata(checkEntityManager(em, 'calculate()'), entity, 'calculate()');
  const checked = checkOptions('calculate()', options as CalculationOptions, RULES, meta.className);
  const rows = await new CalculationQuery(em, meta, checked).run();
  return (checked.groupBy === undefined ? rows[0] : rows) as never;
}
