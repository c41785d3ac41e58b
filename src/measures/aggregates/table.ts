import { type EntityMetadata, Utils } from '@mikro-orm/core';
import { joined, NOTHING, named, pairwiseEqual, param, SelectList, Sql, sql, tuple } from '../../base/sql-text.ts';
import { filtersAlong } from '../../mikro-orm/compat.ts';
import { isToMany } from '../../mikro-orm/metadata.ts';
import type { Reading } from '../../mikro-orm/reading.ts';
import { type Column, keyColumnsOf, type Selection, selectionOf, type Wanted } from '../../mikro-orm/selection.ts';
import type { Condition } from '../condition.ts';
import type { Hop } from '../hops.ts';

function allMet(conditions: readonly (object | undefined)[]): object | undefined {
  const given = conditions.filter((one) => one !== undefined && Reflect.ownKeys(one).length > 0);
  return given.length > 1 ? { $and: given } : given[0];
}

/**
 * The rows of one entity that `em.find` would give, each once, as a subquery that databases merge into the query
 * around it. It shows only what was asked of it, so the columns of two tables never clash.
 */
export class Table {
  /** What the query around it must test too. */
  readonly guards: Sql[] = [];
  readonly alias: string;
  readonly #reading: Reading;
  readonly #meta: EntityMetadata;
  readonly #filters: unknown;
  readonly #list = new SelectList();
  #selection!: Selection;
  #filteredRelations: readonly string[] = [];
  #showsAll = false;

  private constructor(reading: Reading, meta: EntityMetadata, filters: unknown) {
    this.alias = reading.alias();
    this.#reading = reading;
    this.#meta = meta;
    this.#filters = filters;
  }

  static async of(reading: Reading, meta: EntityMetadata, conditions: readonly (object | undefined)[] = []) {
    return new Table(reading, meta, reading.filters).#open({ where: allMet(conditions) });
  }

  /** The table that a hop leads to. */
  static async after(
    reading: Reading,
    hop: Hop,
    { where, asReference }: { where?: object | undefined; asReference?: boolean },
  ) {
    const { meta, relation, tag, pair } = hop;
    const own = relation && isToMany(relation) ? (Utils.copy(relation.where) as object | undefined) : undefined;
    const table = new Table(reading, meta, relation ? filtersAlong(relation, reading.filters) : false);
    await table.#open({ where: allMet([own, where]), asReference });
    if (tag) table.guards.push(sql`${table.column(tag[0])} = ${param(tag[1])}`);
    if (pair) table.guards.push(await table.#isFirstWith(pair));
    return table;
  }

  async #open(wanted: Omit<Wanted, 'filters'>): Promise<this> {
    const visible = await this.#select(this.alias, wanted);
    this.#filteredRelations = visible.filteredRelations;
    this.#selection = visible.multiplies ? await this.#select(this.alias, { filters: false }) : visible;
    if (visible.multiplies) this.guards.push(this.#isAmong(visible));
    return this;
  }

  column = (column: Column): Sql => this.#show(this.#selection.column(column));

  /** Whether a filter can make this relation read as empty. */
  filters(relation: string): boolean {
    return this.#filteredRelations.includes(relation);
  }

  /** Whether a row is among those that `em.find` gives for the condition. */
  async meets(condition: Condition): Promise<Sql> {
    const { where, mentions } = condition;
    const isOwn = mentions.joins.size === 0 && !condition.names(this.#filteredRelations);
    const test = isOwn && (await this.#select(this.alias, { where, filters: false })).test;
    return test ? this.#show(test) : this.#isAmong(await this.#select(this.#reading.alias(), { where }));
  }

  /** Lets raw SQL name its columns. */
  showAll(): void {
    this.#showsAll = true;
  }

  toSql(): Sql {
    const { table, rest } = this.#selection;
    const alias = new Sql(this.alias);
    const all = this.#showsAll ? sql`${alias}.*, ` : NOTHING;
    return sql`(select ${all}${this.#list.toSql()} from ${table}${rest}) as ${alias}`;
  }

  #show(value: Sql): Sql {
    return named(this.alias, this.#list.add(value));
  }

  #select(alias: string, wanted: Partial<Wanted>): Promise<Selection> {
    return selectionOf(this.#reading, this.#meta, alias, { filters: this.#filters, ...wanted });
  }

  /** With `in`, PostgreSQL would read a long list again for each row. */
  #isAmong({ table, rest, column }: Selection): Sql {
    const key = keyColumnsOf(this.#meta);
    const [list, alias] = [new SelectList(), this.#reading.alias()];
    const found = key.map((one) => named(alias, list.add(column(one))));
    const rows = sql`(select ${list.toSql()} from ${table}${rest}) as ${new Sql(alias)}`;
    return sql`exists (select 1 from ${rows} where ${pairwiseEqual(found, key.map(this.column))})`;
  }

  /** Whether no row with a lower key has the same values. */
  async #isFirstWith(columns: readonly Column[]): Promise<Sql> {
    const other = await new Table(this.#reading, this.#meta, false).#open({});
    const key = keyColumnsOf(this.#meta);
    const tests = [
      pairwiseEqual(columns.map(other.column), columns.map(this.column)),
      sql`${tuple(key.map(other.column))} < ${tuple(key.map(this.column))}`,
    ];
    return sql`not exists (select 1 from ${other.toSql()} where ${joined(tests, ' and ')})`;
  }
}
