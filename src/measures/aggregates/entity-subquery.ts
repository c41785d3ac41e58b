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
  readonly #reading: StatementRunner;
  readonly #meta: EntityMetadata;
  readonly #filters: unknown;
  readonly #list = new SelectList();
  #selection!: FindSql;
  #filteredRelations: readonly string[] = [];
  #showsAll = false;

  private constructor(reading: StatementRunner, meta: EntityMetadata, filters: unknown) {
    this.alias = reading.nextAlias();
    this.#reading = reading;
    this.#meta = meta;
    this.#filters = filters;
  }

  static async of(reading: StatementRunner, meta: EntityMetadata, conditions: readonly (object | undefined)[] = []) {
    return new EntitySubquery(reading, meta, reading.filters).#open({ where: combineConditions(conditions) });
  }

  /** Makes the subquery of the table that a hop leads to, with the relation's own `where` and filters. */
  static async forHop(
    reading: StatementRunner,
    hop: RelationHop,
    { where, asReference }: { where?: object | undefined; asReference?: boolean },
  ) {
    const { meta, relation, discriminator: tag, duplicablePair: pair } = hop;
    const own = relation && isToMany(relation) ? (Utils.copy(relation.where) as object | undefined) : undefined;
    const table = new EntitySubquery(reading, meta, relation ? filtersAlong(relation, reading.filters) : false);
    await table.#open({ where: combineConditions([own, where]), asReference });
    if (tag) table.guards.push(sql`${table.column(tag[0])} = ${sqlParam(tag[1])}`);
    if (pair) table.guards.push(await table.#isFirstWith(pair));
    return table;
  }

  async #open(wanted: Omit<FindSqlOptions, 'filters'>): Promise<this> {
    const visible = await this.#select(this.alias, wanted);
    this.#filteredRelations = visible.filteredRelations;
    // A condition or a filter that joins a collection would repeat rows, so it becomes an `exists` guard instead.
    this.#selection = visible.repeatsRows ? await this.#select(this.alias, { filters: false }) : visible;
    if (visible.repeatsRows) this.guards.push(this.#isAmong(visible));
    return this;
  }

  /** Selects a column in the subquery, and gives its name in the outer query. */
  column = (column: PropertyColumn): SqlFragment => this.#show(this.#selection.column(column));

  /** Whether a filter can hide the target of this to-one relation, so that the relation reads as empty. */
  filtersRelation(relation: string): boolean {
    return this.#filteredRelations.includes(relation);
  }

  /** Writes a test of whether a row is among those that `em.find` would give for the condition. */
  async meets(condition: MeasureCondition): Promise<SqlFragment> {
    const { where, scanned: mentions } = condition;
    const isOwn = mentions.joins.size === 0 && !condition.namesAnyOf(this.#filteredRelations);
    const test = isOwn && (await this.#select(this.alias, { where, filters: false })).test;
    return test ? this.#show(test) : this.#isAmong(await this.#select(this.#reading.nextAlias(), { where }));
  }

  /** Selects all of the table's columns too, so that the user's raw SQL can name them. */
  exposeAllColumns(): void {
    this.#showsAll = true;
  }

  toSql(): SqlFragment {
    const { table, rest } = this.#selection;
    const alias = new SqlFragment(this.alias);
    const all = this.#showsAll ? sql`${alias}.*, ` : EMPTY_SQL;
    return sql`(select ${all}${this.#list.toSql()} from ${table}${rest}) as ${alias}`;
  }

  #show(value: SqlFragment): SqlFragment {
    return selectedColumn(this.alias, this.#list.add(value));
  }

  #select(alias: string, wanted: Partial<FindSqlOptions>): Promise<FindSql> {
    return buildFindSql(this.#reading, this.#meta, alias, { filters: this.#filters, ...wanted });
  }

  /**
   * Tests whether a row is in another selection. It uses `exists`, as with `in` PostgreSQL would reread a long list for
   * each row.
   */
  #isAmong({ table, rest, column }: FindSql): SqlFragment {
    const key = keyColumnsOf(this.#meta);
    const [list, alias] = [new SelectList(), this.#reading.nextAlias()];
    const found = key.map((one) => selectedColumn(alias, list.add(column(one))));
    const rows = sql`(select ${list.toSql()} from ${table}${rest}) as ${new SqlFragment(alias)}`;
    return sql`exists (select 1 from ${rows} where ${pairwiseEqual(found, key.map(this.column))})`;
  }

  /** Tests that no row with a lower primary key has the same values in these columns, so that duplicates count once. */
  async #isFirstWith(columns: readonly PropertyColumn[]): Promise<SqlFragment> {
    const other = await new EntitySubquery(this.#reading, this.#meta, false).#open({});
    const key = keyColumnsOf(this.#meta);
    const tests = [
      pairwiseEqual(columns.map(other.column), columns.map(this.column)),
      sql`${tupleSql(key.map(other.column))} < ${tupleSql(key.map(this.column))}`,
    ];
    return sql`not exists (select 1 from ${other.toSql()} where ${joinSql(tests, ' and ')})`;
  }
}
