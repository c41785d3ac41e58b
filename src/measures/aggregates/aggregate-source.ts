import type { EntityMetadata } from '@mikro-orm/core';
import { unique } from '../../base/lists.ts';
import { joinSql, pairwiseEqual, SqlFragment, selectedColumn, sql, tupleSql } from '../../base/sql-fragment.ts';
import type { RowData } from '../../base/sql-types.ts';
import { type AggregateDialect, keyListColumnName } from '../../database/dialects/aggregate-sql.ts';
import type { StatementRunner } from '../../mikro-orm/statement-runner.ts';
import type { MeasureDefinition } from '../definition.ts';
import {
  checkPropertyIsFree,
  entitiesOnPath,
  type Measure,
  type MeasureHost,
  resolveOwnerMeasure,
} from '../measure.ts';
import { type OwnerKey, OwnerKeys } from '../owner-keys.ts';
import { aggregationOf } from '../scalar-type.ts';
import type { MeasureJoins, MeasureSource } from '../source.ts';
import { MeasureValues } from '../values.ts';
import { joinedMeasureSql } from './joined-measure.ts';
import type { RouteRows } from './route-rows.ts';
import {
  type GroupedStatement,
  groupColumnName,
  groupedStatementsFor,
  measureColumnsIn,
  type StatementGrouping,
} from './statements.ts';

/** SQLite allows 32 766 parameters and the others 65 535. This leaves room for those of conditions and filters. */
const MAX_PARAMETERS = 30_000;

/** Computes one entity's measures in one ORM with grouped SQL statements, each time that they are asked for. */
export class AggregateSource implements MeasureSource {
  readonly owners: OwnerKeys;
  readonly measures: ReadonlyMap<string, Measure>;
  readonly entities: readonly EntityMetadata[];
  readonly #dialect: AggregateDialect;

  constructor(host: MeasureHost, meta: EntityMetadata, definitions: readonly MeasureDefinition[]) {
    for (const definition of definitions) checkPropertyIsFree(meta, definition);
    const measures = definitions.map((definition) => resolveOwnerMeasure(host, meta, definition));
    const terms = measures.flatMap(({ terms: own }) => own);
    // A change to a many-to-many is flushed with its owner, so the owner's entity counts too.
    const flushesPivot = terms.some(({ route }) => !route.hops[0].relation);
    this.owners = new OwnerKeys(meta, host.getPlatform());
    this.measures = new Map(measures.map((measure) => [measure.name, measure]));
    this.entities = unique([...terms.flatMap(entitiesOnPath), ...(flushesPivot ? [meta] : [])]);
    this.#dialect = aggregationOf(host.getPlatform());
  }

  async read(
    runner: StatementRunner,
    keys: readonly OwnerKey[],
    measures: readonly Measure[],
  ): Promise<MeasureValues[]> {
    const possible = keys.filter(({ values }) => values !== undefined);
    const statements = possible.length > 0 ? await groupedStatementsFor(runner, measures) : [];
    const results: Map<OwnerKey, RowData>[] = [];
    for (const statement of statements) results.push(await this.#run(runner, statement, possible));
    const columnsByMeasure = measures.map((measure) => measureColumnsIn(statements, measure));
    const cellsOf = (key: OwnerKey) =>
      columnsByMeasure.map((parts) =>
        parts.flatMap(({ at, cells }) => cells.map((name) => results[at].get(key)?.[name])),
      );
    return keys.map((key) => new MeasureValues(measures, cellsOf(key)));
  }

  async attach(runner: StatementRunner, measures: readonly Measure[]): Promise<MeasureJoins> {
    const statements = await groupedStatementsFor(runner, measures, { comparing: true });
    const aliases = statements.map(() => runner.nextAlias());
    return {
      measures: new Map(
        measures.map((measure) => [measure, joinedMeasureSql(this.#dialect, statements, aliases, measure)]),
      ),
      joins(key, among) {
        const grouping = (rows: RouteRows) => ({
          by: rows.ownerKey,
          test: among && sql`${tupleSql(rows.ownerKey)} in (${among})`,
        });
        const joins = statements.map((statement, at) => {
          const on = pairwiseEqual(
            key.map((_, i) => selectedColumn(aliases[at], groupColumnName(i))),
            key,
          );
          return sql` left join (${statement.write(statement.rows.map(grouping))}) as ${new SqlFragment(aliases[at])} on ${on}`;
        });
        return joinSql(joins, '');
      },
    };
  }

  /** Runs a statement for these owners, in slices. An owner with no rows to measure is missing from the result. */
  async #run(
    runner: StatementRunner,
    statement: GroupedStatement,
    keys: readonly OwnerKey[],
  ): Promise<Map<OwnerKey, RowData>> {
    const { exactCodec, keyTypes } = this.owners;
    const fitting = Math.floor(MAX_PARAMETERS / (keyTypes.length * statement.rows.length));
    const size = exactCodec ? fitting : Math.min(fitting, this.#dialect.maxKeyListRows);
    const found = new Map<OwnerKey, RowData>();
    for (let from = 0; from < keys.length; from += size) {
      const slice = keys.slice(from, from + size);
      const literals = slice.map(({ values }) => this.owners.literals(values as unknown[]));
      const groupings = statement.rows.map((rows) =>
        exactCodec ? this.#groupByKey(rows, literals) : this.#groupByListPosition(runner, rows, literals),
      );
      const byGroup = new Map(slice.map((key, i) => [exactCodec ? key.values?.[0] : i, key]));
      for (const row of await runner.run(statement.write(groupings))) {
        const group = row[groupColumnName(0)];
        found.set(byGroup.get(exactCodec ? exactCodec.cast(group) : Number(group)) as OwnerKey, row);
      }
    }
    return found;
  }

  /** Groups by the key's column, for a key whose values can be matched to the owners in memory. */
  #groupByKey({ ownerKey: [column] }: RouteRows, literals: readonly SqlFragment[][]): StatementGrouping {
    const by = [this.#dialect.unrounded(column, this.owners.keyTypes[0].kind === 'uuid' ? 'uuid' : 'bigint')];
    return { by, test: sql`${column} in (${joinSql(literals.flat())})` };
  }

  /**
   * Joins a numbered list of the keys, and groups by the number. This is for keys of which only the database knows
   * which spellings are equal.
   */
  #groupByListPosition(
    runner: StatementRunner,
    { ownerKey: key, first }: RouteRows,
    literals: readonly SqlFragment[][],
  ): StatementGrouping {
    const alias = runner.nextAlias();
    const rows = literals.map((values, i) => joinSql([sql`${i}`, ...values]));
    const on = pairwiseEqual(
      key,
      key.map((_, i) => selectedColumn(alias, keyListColumnName(i + 1))),
    );
    const list = this.#dialect.keyListTable(rows, key, first.toSql());
    return {
      by: [selectedColumn(alias, keyListColumnName(0))],
      leadingTable: sql`(${list}) as ${new SqlFragment(alias)}`,
      test: on,
    };
  }
}
