// Writes measures as `group by` statements. Each route gets its own, as joining two collections in one statement would
// multiply their rows.

import { groupBy } from '../../base/maps.ts';
import {
  andSql,
  EMPTY_SQL,
  joinSql,
  SelectList,
  SqlFragment,
  selectedColumn,
  sql,
  whereSql,
} from '../../base/sql-fragment.ts';
import { type AggregateDialect, notNullTests } from '../../database/dialects/aggregate-sql.ts';
import type { StatementRunner } from '../../mikro-orm/statement-runner.ts';
import type { MeasureCondition } from '../condition.ts';
import type { Measure, MeasureTerm } from '../measure.ts';
import type { MeasureRoute } from '../path.ts';
import { aggregationOf, type ScalarType } from '../scalar-type.ts';
import { AVERAGE_PLACES, averagesAsText } from '../values.ts';
import { joinsCollection, RouteRows } from './route-rows.ts';

/** What a statement groups its rows by, and the `test` that they must pass. */
export interface StatementGrouping {
  readonly by: readonly SqlFragment[];
  /** A table to put first in the `from` clause. SQLite then starts from it, and does not scan it once for each row. */
  readonly leadingTable?: SqlFragment | undefined;
  readonly test?: SqlFragment | undefined;
}

/** The names under which a statement selects the results of one measure. */
interface MeasureColumns {
  readonly measure: Measure;
  readonly cells: readonly string[];
  /** The column to compare and sort by. It is selected only with the option `comparing`. */
  readonly value: string | undefined;
}

/** A statement whose measures are settled, and which can be written with any grouping. */
export interface GroupedStatement {
  /** The rows that it reads: one set, or one for each of the statements that it is made of. */
  readonly rows: readonly RouteRows[];
  readonly parts: readonly MeasureColumns[];
  /** Takes a grouping for each of `rows`. The grouped values are selected under the names from `groupColumnName`. */
  write(groupings: readonly StatementGrouping[]): SqlFragment;
}

export const groupColumnName = (i: number) => `fc_group${i}`;

interface StatementOptions {
  /** Whether an outer query compares or sorts by the measures. */
  readonly comparing?: boolean;
  /** The `where` of `calculate`, which the rows of every measure must meet. */
  readonly baseWhere?: object | undefined;
  /** If set, the first statement reads this route without the measures' conditions, so that it has every group. */
  readonly allRows?: MeasureRoute | undefined;
}

interface MeasureItem {
  readonly measure: Measure;
  readonly term: MeasureTerm;
}

/**
 * The items that share one statement. If all have the same `condition`, it goes in the `where` clause. Otherwise each
 * aggregate function tests its own.
 */
interface StatementItems {
  readonly route: MeasureRoute;
  readonly items: MeasureItem[];
  readonly condition?: MeasureCondition | undefined;
}

const conditionId = ({ term }: MeasureItem) => term.condition?.id;
const withCommonCondition = (items: MeasureItem[]): StatementItems => ({
  route: items[0].term.route,
  items,
  condition: items[0].term.condition,
});

/** Raw SQL with a condition gets its own statement, since a test cannot be added to the user's aggregate function. */
function splitByRawCondition(route: MeasureRoute, items: readonly MeasureItem[]): StatementItems[] {
  const isApart = ({ measure, term }: MeasureItem) => measure.fn === 'sql' && term.condition !== undefined;
  const apart = [...groupBy(items.filter(isApart), conditionId).values()].map(withCommonCondition);
  return [{ route, items: items.filter((item) => !isApart(item)) }, ...apart];
}

function assignToStatements(items: readonly MeasureItem[], allRows: MeasureRoute | undefined): StatementItems[] {
  if (allRows) return splitByRawCondition(allRows, items);
  return [...groupBy(items, ({ term }) => term.route.id).values()].flatMap((own) =>
    groupBy(own, conditionId).size === 1
      ? withCommonCondition(own)
      : splitByRawCondition(own[0].term.route, own).filter((one) => one.items.length > 0),
  );
}

function countSql(
  dialect: AggregateDialect,
  { distinct }: Measure,
  values: readonly SqlFragment[],
  test: SqlFragment | undefined,
): SqlFragment {
  if (distinct) return dialect.countDistinct(values, test);
  if (values.length === 0) return dialect.countRows(test);
  return dialect.apply('count', values[0], andSql([test, ...notNullTests(values.slice(1))]));
}

/** Writes one item's aggregate functions: the `cells` to read its result from, and the `value` to compare it by. */
function aggregateSql(
  dialect: AggregateDialect,
  { measure, term }: MeasureItem,
  values: readonly SqlFragment[],
  test: SqlFragment | undefined,
) {
  const { fn } = measure;
  const [[value], [type]] = [values, term.valueTypes];
  if (fn === 'count') return singleCell(countSql(dialect, measure, values, test));
  if (fn === 'min' || fn === 'max') {
    const extreme = dialect.minOrMax(fn, value, type.kind, test);
    return { cells: [type.selectSql(extreme)], value: extreme };
  }
  const exact = dialect.exactSum(type.convertedSql(value), type.kind, test);
  if (fn === 'sum') return { cells: [exact], value: dialect.sum(value, type.kind, test) };
  const average = type.kind === 'decimal' && dialect.average?.(type.convertedSql(value), test);
  if (average) return { cells: [average, sql`1`], value: averagesAsText(type) ? average : sql`${average}::float8` };
  const sum = dialect.sum(type.convertedSql(value), type.kind, test);
  const rows = dialect.apply('count', value, test);
  return { cells: [exact, rows], value: dialect.quotient(sum, rows, averagePlaces(type)) };
}

const singleCell = (value: SqlFragment) => ({ cells: [value], value });
const averagePlaces = (type: ScalarType) => (averagesAsText(type) ? type.scale + AVERAGE_PLACES : undefined);

function aggregatedValues(rows: RouteRows, { measure, term }: MeasureItem): Promise<SqlFragment[]> | SqlFragment[] {
  const countsRows = !term.end.prop && term.end.hops.length === 0 && !measure.distinct;
  return countsRows ? [] : rows.valuesAt(term.end, term.valueTypes);
}

const selectListWithGroups = (by: readonly SqlFragment[], list: SqlFragment) =>
  joinSql([...by.map((one, i) => sql`${one} as ${new SqlFragment(groupColumnName(i))}`), list]);
const groupByClause = ({ length }: readonly unknown[]) =>
  length > 0 ? new SqlFragment(` group by ${Array.from({ length }, (_, i) => i + 1).join(', ')}`) : EMPTY_SQL;
const selectFromRows = (rows: RouteRows, { by, leadingTable, test }: StatementGrouping, list: SqlFragment) =>
  sql`select ${selectListWithGroups(by, list)} from ${leadingTable ? sql`${leadingTable} cross join ` : EMPTY_SQL}${rows.toSql()}${whereSql([...rows.guards, test])}`;

async function sharedStatement(
  runner: StatementRunner,
  { route, items, condition }: StatementItems,
  options: StatementOptions,
): Promise<GroupedStatement> {
  const dialect = aggregationOf(runner.em.getPlatform());
  const rows = await RouteRows.along(runner, route, condition, options.baseWhere);
  const list = new SelectList();
  const tests = new Map<unknown, SqlFragment>();
  const parts: MeasureColumns[] = [];
  for (const item of items) {
    const { measure } = item;
    const own = condition ? undefined : item.term.condition;
    if (own && !tests.has(own.id)) tests.set(own.id, await rows.last.meets(own));
    const { cells, value } = measure.sql
      ? singleCell(sql`case when count(*) > 0 then ${rows.expression(measure.sql)} end`)
      : aggregateSql(dialect, item, await aggregatedValues(rows, item), tests.get(own?.id));
    parts.push({
      measure,
      cells: cells.map((cell) => list.add(cell)),
      value: options.comparing ? list.add(value) : undefined,
    });
  }
  // With no aggregate function and no groups, the statement would give a row for each row.
  if (list.size === 0) list.add(dialect.countRows(undefined));
  return {
    rows: [rows],
    parts,
    write: ([grouping]) => sql`${selectFromRows(rows, grouping, list.toSql())}${groupByClause(grouping.by)}`,
  };
}

/**
 * Groups the rows that meet each condition on a collection apart, and joins those groups to the others. PostgreSQL
 * plans such a condition as a join only in a `where` clause, and not inside an aggregate function.
 */
async function routeStatement(
  runner: StatementRunner,
  shared: StatementItems,
  options: StatementOptions,
): Promise<GroupedStatement> {
  const { listsExists, nullSafeEqual } = aggregationOf(runner.em.getPlatform());
  const apart = shared.items.filter(
    ({ term }) => listsExists && !shared.condition && joinsCollection(term.route.rows, term.condition?.where),
  );
  const others = shared.items.filter((item) => !apart.includes(item));
  const all = [await sharedStatement(runner, { ...shared, items: others }, options)];
  if (apart.length === 0) return all[0];
  for (const items of groupBy(apart, conditionId).values())
    all.push(await sharedStatement(runner, withCommonCondition(items), options));
  const [aliases, list] = [all.map(() => runner.nextAlias()), new SelectList()];
  return {
    rows: all.flatMap(({ rows }) => rows),
    parts: all.flatMap(({ parts }, at) => {
      const select = (name: string) => list.add(selectedColumn(aliases[at], name));
      return parts.map(({ measure, cells, value }) => ({
        measure,
        cells: cells.map(select),
        value: value && select(value),
      }));
    }),
    write(groupings) {
      const groups = aliases.map((alias) => groupings[0].by.map((_, i) => selectedColumn(alias, groupColumnName(i))));
      const tables = all.map((statement, at) => {
        const table = sql`(${statement.write([groupings[at]])}) as ${new SqlFragment(aliases[at])}`;
        const on = andSql(groups[0].map((group, i) => nullSafeEqual(group, groups[at][i])));
        return at === 0 ? table : sql`left join ${table} on ${on ?? sql`1 = 1`}`;
      });
      return sql`select ${selectListWithGroups(groups[0], list.toSql())} from ${joinSql(tables, ' ')}`;
    },
  };
}

/** Writes a distinct count of several paths as a count over their union, so that a value on two of them counts once. */
async function distinctStatement(
  runner: StatementRunner,
  measure: Measure,
  { baseWhere }: StatementOptions,
): Promise<GroupedStatement> {
  const branches: { rows: RouteRows; values: SqlFragment[] }[] = [];
  for (const term of measure.terms) {
    const rows = await RouteRows.along(runner, term.route, term.condition, baseWhere);
    branches.push({ rows, values: await aggregatedValues(rows, { measure, term }) });
  }
  const alias = runner.nextAlias();
  const values = branches[0].values.map((_, i) => selectedColumn(alias, `fc_${i}`));
  const counted = aggregationOf(runner.em.getPlatform()).countDistinct(values, undefined);
  return {
    rows: branches.map(({ rows }) => rows),
    parts: [{ measure, cells: ['fc_0'], value: 'fc_0' }],
    write(groupings) {
      const each = branches.map(({ rows, values: own }, i) =>
        selectFromRows(rows, groupings[i], joinSql(own.map((one, at) => sql`${one} as fc_${at}`))),
      );
      const by = groupings[0].by.map((_, i) => selectedColumn(alias, groupColumnName(i)));
      const from = sql`(${joinSql(each, ' union all ')}) as ${new SqlFragment(alias)}`;
      return sql`select ${selectListWithGroups(by, sql`${counted} as fc_0`)} from ${from}${groupByClause(by)}`;
    },
  };
}

export async function groupedStatementsFor(
  runner: StatementRunner,
  measures: readonly Measure[],
  options: StatementOptions = {},
) {
  const distinctOverPaths = measures.filter(({ distinct, terms }) => distinct && terms.length > 1);
  const items = measures.flatMap((measure) =>
    distinctOverPaths.includes(measure) ? [] : measure.terms.map((term) => ({ measure, term })),
  );
  const statements: GroupedStatement[] = [];
  for (const one of assignToStatements(items, options.allRows))
    statements.push(await routeStatement(runner, one, options));
  for (const measure of distinctOverPaths) statements.push(await distinctStatement(runner, measure, options));
  return statements;
}

/** Finds a measure's columns in the statements. `at` is the index of the statement that has them. */
export const measureColumnsIn = (statements: readonly GroupedStatement[], measure: Measure) =>
  statements.flatMap(({ parts }, at) =>
    parts.filter((part) => part.measure === measure).map((part) => ({ ...part, at })),
  );
