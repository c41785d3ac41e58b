import { allOf, joined, pairwiseEqual, Sql, sql, verbatim } from '../../base/sql-text.ts';
import type { Fragment } from '../../mikro-orm/fragments.ts';
import type { Reading } from '../../mikro-orm/reading.ts';
import { keyColumnsOf } from '../../mikro-orm/selection.ts';
import { type Hop, isKeyOf, targetOf } from '../hops.ts';
import type { End, Route } from '../path.ts';
import type { Quantity } from '../quantity.ts';
import { Table } from './table.ts';

interface Join {
  readonly table: Table;
  readonly on: Sql;
}

const linked = (before: Table, hop: Hop, table: Table) =>
  pairwiseEqual(hop.to.map(table.column), hop.from.map(before.column));

/** The rows at the end of a route: a `from` clause with one row for each. */
export class Rows {
  readonly first: Table;
  /** That of the rows themselves. */
  readonly last: Table;
  /** The key of each row's owner. */
  readonly key: readonly Sql[];
  readonly #reading: Reading;
  readonly #inner: Join[];
  /** To-one relations past the rows, by path. */
  readonly #outer = new Map<string, Join>();

  private constructor(reading: Reading, hops: readonly Hop[], tables: readonly Table[]) {
    [this.first] = tables;
    this.last = tables[tables.length - 1];
    this.key = hops[0]?.to.map(this.first.column) ?? [];
    this.#reading = reading;
    this.#inner = tables.slice(1).map((table, i) => ({ table, on: linked(tables[i], hops[i + 1], table) }));
  }

  /** Those that meet `where`; in `calculate`, `base` too. */
  static async along(reading: Reading, { hops, rows }: Route, where: object | undefined, base: object | undefined) {
    const tables = hops.length === 0 ? [await Table.of(reading, rows, [base, where])] : [];
    for (const hop of hops)
      tables.push(await Table.after(reading, hop, { where: hop === hops.at(-1) ? where : undefined }));
    const made = new Rows(reading, hops, tables);
    if (hops[0]?.relation) await made.#dropOrphans(hops[0]);
    return made;
  }

  /** A row whose owner is filtered out is loaded with no owner, and so is in no collection. */
  async #dropOrphans({ from, to }: Hop): Promise<void> {
    const [{ prop }] = to;
    if (!prop.nullable || prop.polymorphic || !this.first.filters(prop.name)) return;
    const back = { meta: targetOf(this.#reading.em, prop), from: to, to: from, relation: prop };
    const table = await Table.after(this.#reading, back, { asReference: true });
    this.#inner.push({ table, on: linked(this.first, back, table) });
  }

  /** The scalar at a path's end, or the columns of the key there. Null where a relation on the way is empty. */
  async valuesAt({ hops, prop, meta }: End, quantities: readonly Quantity[]): Promise<Sql[]> {
    let [table, path] = [this.last, ''];
    for (const hop of hops) {
      const asReference = !prop && hop === hops.at(-1);
      if (asReference && this.#holdsKey(table, hop)) return hop.from.map(table.column);
      path += `.${hop.relation?.name}${asReference ? ':ref' : ''}`;
      table = await this.#joinOne(path, table, hop, asReference);
    }
    return prop ? [quantities[0].stored(table.column({ prop, index: 0 }))] : keyColumnsOf(meta).map(table.column);
  }

  /** The user's SQL, which reads the rows' columns by their names or through the alias that `raw()` offers. */
  expression({ sql: text, params = [] }: Fragment): Sql {
    this.last.showAll();
    const aliased = `(${text.replaceAll('[::alias::]', this.last.alias)})`;
    return params.length > 0 ? new Sql(aliased, params) : verbatim(aliased);
  }

  get guards(): Sql[] {
    return [this.first, ...this.#inner.map(({ table }) => table)].flatMap(({ guards }) => guards);
  }

  toSql(): Sql {
    const inner = this.#inner.map(({ table, on }) => sql`inner join ${table.toSql()} on ${on}`);
    const outer = [...this.#outer.values()].map(({ table, on }) => sql`left join ${table.toSql()} on ${on}`);
    return joined([this.first.toSql(), ...inner, ...outer], ' ');
  }

  /** Whether the foreign key says all. If its target is filtered out, a row that cannot be without it is too. */
  #holdsKey(table: Table, { meta, to, relation }: Hop): boolean {
    if (!relation?.owner && relation?.mappedBy) return false;
    return isKeyOf(meta, to) && !(relation?.nullable && table.filters(relation.name));
  }

  async #joinOne(path: string, before: Table, hop: Hop, asReference: boolean): Promise<Table> {
    if (!this.#outer.has(path)) {
      const table = await Table.after(this.#reading, hop, { asReference });
      this.#outer.set(path, { table, on: allOf([linked(before, hop, table), ...table.guards]) as Sql });
    }
    return (this.#outer.get(path) as Join).table;
  }
}
