import type { EntityMetadata } from '@mikro-orm/core';
import { andSql, joinSql, pairwiseEqual, SqlFragment, sql, verbatimSql } from '../../base/sql-fragment.ts';
import { keyColumnsOf } from '../../mikro-orm/find-sql.ts';
import { forEachJoin, isToMany } from '../../mikro-orm/metadata.ts';
import type { RawFragment } from '../../mikro-orm/raw-fragments.ts';
import type { StatementRunner } from '../../mikro-orm/statement-runner.ts';
import type { MeasureCondition } from '../condition.ts';
import type { MeasureRoute, PathEnd } from '../path.ts';
import { isPrimaryKeyOf, type RelationHop, relationTarget } from '../relation-hops.ts';
import type { ScalarType } from '../scalar-type.ts';
import { EntitySubquery } from './entity-subquery.ts';

interface TableJoin {
  readonly table: EntitySubquery;
  readonly on: SqlFragment;
}

const joinCondition = (before: EntitySubquery, hop: RelationHop, table: EntitySubquery) =>
  pairwiseEqual(hop.to.map(table.column), hop.from.map(before.column));

export function joinsCollection(meta: EntityMetadata, where: unknown): boolean {
  let found = false;
  forEachJoin(meta, where, (prop) => {
    found ||= isToMany(prop);
  });
  return found;
}

/** Builds the `from` clause that joins the tables along a route. It has one row for each row that is measured. */
export class RouteRows {
  readonly first: EntitySubquery;
  /** The table of the rows that are measured. */
  readonly last: EntitySubquery;
  /** The columns that hold the primary key of each row's owner. */
  readonly ownerKey: readonly SqlFragment[];
  readonly #runner: StatementRunner;
  readonly #inner: TableJoin[];
  /** The left joins along to-one relations beyond the measured rows, by their path. */
  readonly #outer = new Map<string, TableJoin>();

  private constructor(runner: StatementRunner, hops: readonly RelationHop[], tables: readonly EntitySubquery[]) {
    [this.first] = tables;
    this.last = tables[tables.length - 1];
    this.ownerKey = hops[0]?.to.map(this.first.column) ?? [];
    this.#runner = runner;
    this.#inner = tables.slice(1).map((table, i) => ({ table, on: joinCondition(tables[i], hops[i + 1], table) }));
  }

  /** Joins a route, and keeps the rows that meet both `condition` and `base`, which is the `where` of `calculate`. */
  static async along(
    runner: StatementRunner,
    { hops, rows }: MeasureRoute,
    condition: MeasureCondition | undefined,
    base: object | undefined,
  ) {
    // In one query, two conditions can share the join to a collection, and then one row of it would have to meet both.
    const isApart = [condition?.where, base ?? hops.at(-1)?.relation?.where].every((one) => joinsCollection(rows, one));
    const where = isApart ? undefined : condition?.where;
    const tables = hops.length === 0 ? [await EntitySubquery.of(runner, rows, [base, where])] : [];
    for (const hop of hops)
      tables.push(await EntitySubquery.forHop(runner, hop, { where: hop === hops.at(-1) ? where : undefined }));
    const made = new RouteRows(runner, hops, tables);
    if (condition && isApart) made.last.guards.push(await made.last.meets(condition));
    if (hops[0]?.relation) await made.#dropOrphans(hops[0]);
    return made;
  }

  /** Leaves out rows whose owner a filter hides. MikroORM loads them with no owner, so no collection has them. */
  async #dropOrphans({ from, to }: RelationHop): Promise<void> {
    const [{ prop }] = to;
    if (!prop.nullable || prop.polymorphic || !this.first.filtersRelation(prop.name)) return;
    const back = { meta: relationTarget(this.#runner.em, prop), from: to, to: from, relation: prop };
    const table = await EntitySubquery.forHop(this.#runner, back, { asReference: true });
    this.#inner.push({ table, on: joinCondition(this.first, back, table) });
  }

  /** Gives the scalar or the key columns at a path's end. They are null if a relation on the way is empty. */
  async valuesAt({ hops, prop, meta }: PathEnd, valueTypes: readonly ScalarType[]): Promise<SqlFragment[]> {
    let [table, path] = [this.last, ''];
    for (const hop of hops) {
      const asReference = !prop && hop === hops.at(-1);
      if (asReference && this.#holdsKey(table, hop)) return hop.from.map(table.column);
      path += `.${hop.relation?.name}${asReference ? ':ref' : ''}`;
      table = await this.#joinOne(path, table, hop, asReference);
    }
    return prop
      ? [valueTypes[0].comparableSql(table.column({ prop, index: 0 }))]
      : keyColumnsOf(meta).map(table.column);
  }

  /** Places the user's raw SQL, which may name the rows' columns plainly or through the alias that `raw()` offers. */
  expression({ sql: text, params = [] }: RawFragment): SqlFragment {
    this.last.exposeAllColumns();
    const aliased = `(${text.replaceAll('[::alias::]', this.last.alias)})`;
    return params.length > 0 ? new SqlFragment(aliased, params) : verbatimSql(aliased);
  }

  get guards(): SqlFragment[] {
    return [this.first, ...this.#inner.map(({ table }) => table)].flatMap(({ guards }) => guards);
  }

  toSql(): SqlFragment {
    const inner = this.#inner.map(({ table, on }) => sql`inner join ${table.toSql()} on ${on}`);
    const outer = [...this.#outer.values()].map(({ table, on }) => sql`left join ${table.toSql()} on ${on}`);
    return joinSql([this.first.toSql(), ...inner, ...outer], ' ');
  }

  /**
   * Whether the foreign key can stand for the target's primary key, which saves a join. It cannot if the relation is
   * optional and a filter may hide the target. If the relation is required, such a filter hides the row itself.
   */
  #holdsKey(table: EntitySubquery, { meta, to, relation }: RelationHop): boolean {
    if (!relation?.owner && relation?.mappedBy) return false;
    return isPrimaryKeyOf(meta, to) && !(relation?.nullable && table.filtersRelation(relation.name));
  }

  async #joinOne(
    path: string,
    before: EntitySubquery,
    hop: RelationHop,
    asReference: boolean,
  ): Promise<EntitySubquery> {
    if (!this.#outer.has(path)) {
      const table = await EntitySubquery.forHop(this.#runner, hop, { asReference });
      this.#outer.set(path, { table, on: andSql([joinCondition(before, hop, table), ...table.guards]) as SqlFragment });
    }
    return (this.#outer.get(path) as TableJoin).table;
  }
}
