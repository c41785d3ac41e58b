import type { Platform } from '@mikro-orm/core';
import {
  andSql,
  EMPTY_SQL,
  joinSql,
  SelectList,
  SqlFragment,
  selectedColumn,
  sql,
  verbatimSql,
  whereSql,
} from '../../base/sql-fragment.ts';
import type { RowData } from '../../base/sql-types.ts';
import type { AggregateDialect } from '../../database/dialects/aggregate-sql.ts';
import type { StatementRunner } from '../../mikro-orm/statement-runner.ts';
import { ComparableMeasure, type Condition, conditionSql } from '../comparison.ts';
import type { Measure } from '../measure.ts';
import { pageSql } from '../order-and-page.ts';
import { aggregationOf } from '../scalar-type.ts';
import { MeasureValues } from '../values.ts';
import type { GroupCriteria, OrderTerm, ResultField } from './group-criteria.ts';
import { type ResolvedGroup, readGroupValue } from './groups.ts';
import { joinedMeasureSql } from './joined-measure.ts';
import { OUTSIDE_USUAL_YEARS } from './period-buckets.ts';
import type { RouteRows } from './route-rows.ts';
import { type GroupedStatement, groupColumnName, type StatementGrouping } from './statements.ts';

/** One call of `calculate`, with its options checked. */
export interface Calculation {
  readonly runner: StatementRunner;
  readonly measures: readonly Measure[];
  readonly groups: readonly ResolvedGroup[];
  readonly criteria: GroupCriteria;
  readonly statements: readonly GroupedStatement[];
}

/** Whether this is the row for no data, which `selectAll` adds. */
export const isEmptyRow = (row: RowData) => row.fc_marker === null;

/** Writes the query around a calculation's grouped statements, and reads its rows. */
export class CalculationSql {
  readonly list = new SelectList();
  readonly #calculation: Calculation;
  readonly #allYears: boolean;
  readonly #platform: Platform;
  readonly #dialect: AggregateDialect;
  readonly #aliases: readonly string[];
  readonly #groupColumns = new Map<ResolvedGroup, SqlFragment[]>();
  /** The names under which each group, and each measure's cells, are selected. */
  readonly #groupNames = new Map<ResolvedGroup, string[]>();
  readonly cellNames: readonly (readonly string[])[];
  /** The groups whose SQL can give `OUTSIDE_USUAL_YEARS`. */
  readonly #limited = new Set<ResolvedGroup>();

  constructor(calculation: Calculation, allYears: boolean) {
    const { runner, statements, groups, measures } = calculation;
    this.#calculation = calculation;
    this.#allYears = allYears;
    this.#platform = runner.em.getPlatform();
    this.#dialect = aggregationOf(this.#platform);
    this.#aliases = statements.map(() => runner.nextAlias());
    let next = 0;
    for (const group of groups) {
      const { valueTypes, period } = group;
      const columns = valueTypes.map(() => selectedColumn(this.#aliases[0], groupColumnName(next++)));
      const names = columns.map((column, i) => this.list.add(period ? column : valueTypes[i].selectSql(column)));
      this.#groupColumns.set(group, columns);
      this.#groupNames.set(group, names);
    }
    this.cellNames = measures.map((measure) => this.#measureSql(measure).cells.map((cell) => this.list.add(cell)));
  }

  /** Gives the names under which a group's columns are selected. */
  namesOf(group: ResolvedGroup): readonly string[] {
    return this.#groupNames.get(group) as string[];
  }

  conditionSql(condition: Condition<ResultField>): SqlFragment {
    return conditionSql(condition, (field) => this.#columnsOf(field));
  }

  /** Writes one term's part of `order by`. Not every database has `nulls first` and `nulls last`. */
  orderSql({ field, descending, nullsFirst }: OrderTerm): SqlFragment {
    const way = (isDescending: boolean) => (isDescending ? sql` desc` : EMPTY_SQL);
    const keys = this.#columnsOf(field).flatMap((column, i) => [
      ...(nullsFirst === undefined ? [] : [sql`${column} is null${way(nullsFirst)}`]),
      ...this.#sortKeys(field, column, i).map((key) => sql`${key}${way(descending)}`),
    ]);
    return joinSql(keys);
  }

  /**
   * Writes the query with the criteria applied. A row outside the usual years is let through and put first, so that no
   * condition and no page can hide it.
   */
  async selectPage(): Promise<SqlFragment> {
    const { having, order, page } = this.#calculation.criteria;
    const from = await this.#fromClause(false);
    const signals = [...this.#limited].map((group) => sql`${this.#columnsOf(group)[0]} = ${OUTSIDE_USUAL_YEARS}`);
    const outside = signals.length > 0 ? sql`(${joinSql(signals, ' or ')}) is true` : undefined;
    const test = having && this.conditionSql(having);
    const rows = sql`${from}${whereSql([test && outside ? sql`(${test} or ${outside})` : test])}`;
    const keys = [...(outside ? [sql`${outside} desc`] : []), ...order.map((term) => this.orderSql(term))];
    const orderBy = keys.length > 0 ? sql` order by ${joinSql(keys)}` : EMPTY_SQL;
    if (!outside || !page.offset) return sql`select ${this.list.toSql()} from ${rows}${orderBy}${pageSql(page)}`;
    // `offset` would skip that row, so the others are skipped by their positions.
    const isOutside = new SqlFragment(this.list.add(outside));
    const position = new SqlFragment(this.list.add(sql`row_number() over (${orderBy})`));
    const kept = sql`${isOutside} or ${position} > ${page.offset}`;
    const limit = pageSql({ ...page, offset: undefined });
    return sql`select * from (select ${this.list.toSql()} from ${rows}) as fc_found where ${kept} order by ${position}${limit}`;
  }

  /** Writes the query with no criteria applied. If they compare values, it also has a row with those for no data. */
  async selectAll(): Promise<SqlFragment> {
    const withEmpty = this.#calculation.criteria.comparesValues;
    const marker = selectedColumn(this.#aliases[0], groupColumnName([...this.#groupColumns.values()].flat().length));
    const markerItem = withEmpty ? sql`, ${marker} as fc_marker` : EMPTY_SQL;
    return sql`select ${this.list.toSql()}${markerItem} from ${await this.#fromClause(withEmpty)}`;
  }

  /** Whether a row's time lies outside the years whose offsets the query lists, so that its period is unknown. */
  isOutsideYears(row: RowData): boolean {
    for (const group of this.#limited) if (Number(row[this.namesOf(group)[0]]) === OUTSIDE_USUAL_YEARS) return true;
    return false;
  }

  read(row: RowData): RowData {
    const { groups, measures } = this.#calculation;
    const cellsAt = (names: readonly string[]) => names.map((name) => row[name]);
    return {
      ...Object.fromEntries(groups.map((group) => [group.name, readGroupValue(group, cellsAt(this.namesOf(group)))])),
      ...new MeasureValues(measures, this.cellNames.map(cellsAt)).read(),
    };
  }

  #measureSql(measure: Measure) {
    return joinedMeasureSql(this.#dialect, this.#calculation.statements, this.#aliases, measure);
  }

  #columnsOf(field: ResultField): readonly SqlFragment[] {
    if (field instanceof ComparableMeasure) return [field.valueSql(this.#measureSql(field.measure))];
    return this.#groupColumns.get(field) as SqlFragment[];
  }

  #sortKeys(field: ResultField, column: SqlFragment, index: number): SqlFragment[] {
    if (field instanceof ComparableMeasure) return [column];
    if (field.period) return [field.period.rankSql(column)];
    const { customOrder, columnTypes } = field.valueTypes[index].prop;
    // MariaDB sorts an enum by position, but a window over the outer join of `selectAll` would sort its text.
    const items = this.#calculation.criteria.comparesValues && /^enum\((.*)\)/i.exec(columnTypes?.[0])?.[1];
    const own = items ? sql`field(${column}, ${verbatimSql(items)})` : column;
    if (!customOrder) return [own];
    // The values that a custom order leaves out must not tie.
    return [verbatimSql(String(this.#platform.generateCustomOrder(column.text, customOrder as string[]))), own];
  }

  async #grouping(rows: RouteRows, withEmpty: boolean): Promise<StatementGrouping> {
    const [by, tests] = [[] as SqlFragment[], [] as (SqlFragment | undefined)[]];
    for (const group of this.#calculation.groups) {
      const values = await rows.valuesAt(group.path.end, group.valueTypes);
      const numbered = group.period?.numberSql(values[0], this.#allYears);
      if (numbered?.isLimited) this.#limited.add(group);
      by.push(...(numbered ? [numbered.number] : values));
      tests.push(group.period?.rangeTest(values[0]));
    }
    // A real group can be null in all of its columns, so a constant marks it.
    return { by: withEmpty ? [...by, sql`1`] : by, test: andSql(tests) };
  }

  /** Joins the statements on their groups. Left joins are enough, as the first statement has every group. */
  async #fromClause(withEmpty: boolean): Promise<SqlFragment> {
    const aliases = this.#aliases;
    const tables = [];
    for (const [at, statement] of this.#calculation.statements.entries()) {
      const groupings = [];
      for (const rows of statement.rows) groupings.push(await this.#grouping(rows, withEmpty));
      const table = sql`(${statement.write(groupings)}) as ${new SqlFragment(aliases[at])}`;
      const on = groupings[0].by.map((_, i) =>
        this.#dialect.nullSafeEqual(
          selectedColumn(aliases[0], groupColumnName(i)),
          selectedColumn(aliases[at], groupColumnName(i)),
        ),
      );
      if (at > 0) tables.push(sql`left join ${table} on ${andSql(on) ?? sql`1 = 1`}`);
      else if (!withEmpty) tables.push(table);
      else tables.push(sql`(select 1 as fc_real union all select 0) as fc_pass left join ${table} on fc_real = 1`);
    }
    return joinSql(tables, ' ');
  }
}
