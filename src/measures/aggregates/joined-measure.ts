import { joinSql, selectedColumn, sql } from '../../base/sql-fragment.ts';
import { type AggregateDialect, notNullTests } from '../../database/dialects/aggregate-sql.ts';
import type { Measure } from '../measure.ts';
import type { MeasureSql } from '../source.ts';
import { type GroupedStatement, measureColumnsIn } from './statements.ts';

/**
 * Gives a measure's SQL in a query that joins `statements` under `aliases`. Only the `cells` can be used unless the
 * statements were made with the option `comparing`.
 */
export function joinedMeasureSql(
  dialect: AggregateDialect,
  statements: readonly GroupedStatement[],
  aliases: readonly string[],
  measure: Measure,
): MeasureSql {
  const parts = measureColumnsIn(statements, measure);
  const cells = parts.flatMap(({ at, cells: names }) => names.map((name) => selectedColumn(aliases[at], name)));
  const values = parts.map(({ at, value }) => selectedColumn(aliases[at], value as string));
  const some = sql`(${joinSql(notNullTests(values), ' or ')})`;
  if (measure.fn !== 'count' && measure.fn !== 'sum') return { cells, value: values[0], present: some };
  const zeroed = values.map((value) => sql`coalesce(${value}, 0)`);
  const value = dialect.addSums(zeroed, measure.resultType?.kind ?? 'integer');
  return { cells, value, present: measure.fn === 'count' ? sql`${value} > 0` : some };
}
