import { isDeepStrictEqual } from 'node:util';
import { type EntityMetadata, Utils } from '@mikro-orm/core';
import {
  EMPTY_SQL,
  joinSql,
  pairwiseEqual,
  SelectList,
  SqlFragment,
  selectedColumn,
  sql,
  sqlParam,
  tupleSql,
} from '../../base/sql-fragment.ts';
import { filtersAlong } from '../../mikro-orm/compat.ts';
import { dialectOf } from '../../mikro-orm/create-sql-client.ts';
import {
  buildFindSql,
  type FindSql,
  type FindSqlOptions,
  keyColumnsOf,
  type PropertyColumn,
} from '../../mikro-orm/find-sql.ts';
import { isToMany } from '../../mikro-orm/metadata.ts';
import type { StatementRunner } from '../../mikro-orm/statement-runner.ts';
import type { MeasureCondition } from '../condition.ts';
import type { RelationHop } from '../relation-hops.ts';
import { rowTestOf } from './row-test.ts';

const SUBQUERY = /\(\s*select\b/i;

function combineConditions(conditions: readonly (object | undefined)[]): object | undefined {
  const given = conditions.filter((one) => one !== undefined && Reflect.ownKeys(one).length > 0);
  return given.length > 1 ? { $and: given } : given[0];
}

/**
 * A subquery of the rows of one entity that `em.find` would give, each row once. It is simple enough for databases to
 * merge it into the outer query. It selects only the columns that were asked for, so those of two tables never clash.
 */
export class EntitySubquery {
  /** Conditions that the outer query must apply to these rows. */
  readonly guards: SqlFragment[] = [];
  readonly alias: string;
  readonly #runner: StatementRunner;
  readonly #meta: EntityMetadata;
  readonly #filters: unknown;
  readonly #list = new SelectList();
  /** Each set of joins gets a subquery around the last, so that its aliases and columns clash with no other's. */
  readonly #layers: { readonly joins: SqlFragment; readonly tests: SqlFragment[] }[] = [];
  #selection!: FindSql;
  #filteredRelations: readonly string[] = [];
  #exposesAll = false;

  private constructor(runner: StatementRunner, meta: EntityMetadata, filters: unknown) {
    this.alias = runner.nextAlias();
    this.#runner = runner;
    this.#meta = meta;
    this.#filters = filters;
  }

  static async of(runner: StatementRunner, meta: EntityMetadata, conditions: readonly (object | undefined)[] = []) {
    return new EntitySubquery(runner, meta, runner.filters).#open({ where: combineConditions(conditions) });
  }

  /** Makes the subquery of the table that a hop leads to, with the relation's own `where` and filters. */
  static async forHop(
    runner: StatementRunner,
    hop: RelationHop,
    { where, asReference }: { where?: object | undefined; asReference?: boolean },
  ) {
    const { meta, relation, discriminator, duplicablePair } = hop;
    const own = relation && isToMany(relation) ? (Utils.copy(relation.where) as object | undefined) : undefined;
    const table = new EntitySubquery(runner, meta, relation ? filtersAlong(relation, runner.filters) : false);
    await table.#open({ where: combineConditions([own, where]), asReference });
    if (discriminator) table.guards.push(sql`${table.column(discriminator[0])} = ${sqlParam(discriminator[1])}`);
    if (duplicablePair) table.guards.push(await table.#isFirstWith(duplicablePair));
    return table;
  }

  async #open(options: Omit<FindSqlOptions, 'filters'>): Promise<this> {
    const visible = await this.#select(this.alias, options);
    this.#filteredRelations = visible.filteredRelations;
    // A condition or a filter that joins a collection would repeat rows, so it becomes an `exists` guard instead.
    this.#selection = visible.repeatsRows ? await this.#select(this.alias, { filters: false }) : visible;
    if (visible.repeatsRows) this.guards.push(this.#existsIn(visible));
    return this;
  }

  /** Selects a column in the subquery, and gives its name in the outer query. */
  column = (column: PropertyColumn): SqlFragment => this.#expose(this.#selection.column(column));

  /** Whether a filter can hide the target of this to-one relation, so that the relation reads as empty. */
  filtersRelation(relation: string): boolean {
    return this.#filteredRelations.includes(relation);
  }

  /** Writes a test of whether a row is among those that `em.find` would give for the condition. */
  async meets(condition: MeasureCondition): Promise<SqlFragment> {
    const { where, scanned } = condition;
    const isOwn = scanned.joins.size === 0 && !condition.namesAnyOf(this.#filteredRelations);
    const selection = await this.#select(this.alias, isOwn ? { where, filters: false } : { where });
    if (selection.repeatsRows || (!isOwn && SUBQUERY.test(selection.rest.text))) return this.#existsIn(selection);
    return selection.test ? this.#expose(selection.test) : this.#exposeJoined(selection);
  }

  /** Selects all of the table's columns too, so that the user's raw SQL can name them. */
  exposeAllColumns(): void {
    this.#exposesAll = true;
  }

  toSql(): SqlFragment {
    const { table, rest } = this.#selection;
    const alias = new SqlFragment(this.alias);
    const all = this.#exposesAll ? sql`${alias}.*, ` : EMPTY_SQL;
    return this.#layers.reduce(
      (rows, { joins, tests }) => sql`(select ${all}${joinSql(tests)} from ${rows}${joins}) as ${alias}`,
      sql`(select ${all}${this.#list.toSql()} from ${table}${rest}) as ${alias}`,
    );
  }

  /**
   * Joins a condition's tables to the rows themselves. For an `exists`, PostgreSQL would list the whole table's rows
   * that meet the condition, however few are measured.
   */
  #exposeJoined({ rest }: FindSql): SqlFragment {
    const { joins, test } = rowTestOf(rest, dialectOf(this.#runner.em.getPlatform()).syntax);
    const name = this.#runner.nextAlias();
    const selected = sql`${test} as ${new SqlFragment(name)}`;
    const layer = this.#layers.find((one) => isDeepStrictEqual(one.joins, joins));
    if (layer) layer.tests.push(selected);
    else this.#layers.push({ joins, tests: [selected] });
    this.exposeAllColumns();
    return selectedColumn(this.alias, name);
  }

  #expose(value: SqlFragment): SqlFragment {
    return selectedColumn(this.alias, this.#list.add(value));
  }

  #select(alias: string, options: Partial<FindSqlOptions>): Promise<FindSql> {
    return buildFindSql(this.#runner, this.#meta, alias, { filters: this.#filters, ...options });
  }

  /** Tests whether a row is in another selection. With `in`, PostgreSQL would reread a long list for each row. */
  #existsIn({ table, rest, column }: FindSql): SqlFragment {
    const key = keyColumnsOf(this.#meta);
    const [list, alias] = [new SelectList(), this.#runner.nextAlias()];
    const found = key.map((one) => selectedColumn(alias, list.add(column(one))));
    const rows = sql`(select ${list.toSql()} from ${table}${rest}) as ${new SqlFragment(alias)}`;
    return sql`exists (select 1 from ${rows} where ${pairwiseEqual(found, key.map(this.column))})`;
  }

  /** Tests that no row with a lower primary key has the same values in these columns, so that duplicates count once. */
  async #isFirstWith(columns: readonly PropertyColumn[]): Promise<SqlFragment> {
    const other = await new EntitySubquery(this.#runner, this.#meta, false).#open({});
    const key = keyColumnsOf(this.#meta);
    const tests = [
      pairwiseEqual(columns.map(other.column), columns.map(this.column)),
      sql`${tupleSql(key.map(other.column))} < ${tupleSql(key.map(this.column))}`,
    ];
    return sql`not exists (select 1 from ${other.toSql()} where ${joinSql(tests, ' and ')})`;
  }
}
