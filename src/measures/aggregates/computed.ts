import type { EntityMetadata } from '@mikro-orm/core';
import { unique } from '../../base/lists.ts';
import type { Data } from '../../base/sql.ts';
import { joined, named, pairwiseEqual, Sql, sql, tuple } from '../../base/sql-text.ts';
import { type Aggregation, listedName, present } from '../../database/dialects/aggregation.ts';
import type { Reading } from '../../mikro-orm/reading.ts';
import type { Definition } from '../definition.ts';
import { checkFree, entitiesOf, type Host, type Measure, measureOfOwner } from '../measure.ts';
import { type OwnerKey, Owners } from '../owners.ts';
import { aggregationOf } from '../quantity.ts';
import type { Attached, Attachment, Source } from '../source.ts';
import { Values } from '../values.ts';
import type { Rows } from './rows.ts';
import { type Grouping, groupName, partsOf, type Statement, statementsFor } from './statements.ts';

/** Below SQLite's 32 766 and the others' 65 535, with room for those of conditions and filters. */
const MAX_PARAMETERS = 30_000;

/** One entity's measures in one ORM, computed when they are asked for. */
export class Computed implements Source {
  readonly owners: Owners;
  readonly measures: ReadonlyMap<string, Measure>;
  readonly entities: readonly EntityMetadata[];
  readonly #database: Aggregation;

  constructor(host: Host, meta: EntityMetadata, definitions: readonly Definition[]) {
    for (const definition of definitions) checkFree(meta, definition);
    const measures = definitions.map((definition) => measureOfOwner(host, meta, definition));
    const terms = measures.flatMap(({ terms: own }) => own);
    // A change to a many-to-many is flushed with its owner.
    const flushesPivot = terms.some(({ route }) => !route.hops[0].relation);
    this.owners = new Owners(meta, host.getPlatform());
    this.measures = new Map(measures.map((measure) => [measure.name, measure]));
    this.entities = unique([...terms.flatMap(entitiesOf), ...(flushesPivot ? [meta] : [])]);
    this.#database = aggregationOf(host.getPlatform());
  }

  async read(reading: Reading, keys: readonly OwnerKey[], measures: readonly Measure[]): Promise<Values[]> {
    const possible = keys.filter(({ values }) => values !== undefined);
    const statements = possible.length > 0 ? await statementsFor(reading, measures) : [];
    const results: Map<OwnerKey, Data>[] = [];
    for (const statement of statements) results.push(await this.#run(reading, statement, possible));
    const places = measures.map((measure) => partsOf(statements, measure));
    const cellsOf = (key: OwnerKey) =>
      places.map((parts) => parts.flatMap(({ at, cells }) => cells.map((name) => results[at].get(key)?.[name])));
    return keys.map((key) => new Values(measures, cellsOf(key)));
  }

  async attach(reading: Reading, measures: readonly Measure[]): Promise<Attachment> {
    const statements = await statementsFor(reading, measures, { comparing: true });
    const aliases = statements.map(() => reading.alias());
    const attached = (measure: Measure): Attached => {
      const parts = partsOf(statements, measure);
      const cells = parts.flatMap(({ at, cells: names }) => names.map((name) => named(aliases[at], name)));
      const values = parts.map(({ at, value }) => named(aliases[at], value as string));
      const some = sql`(${joined(present(values), ' or ')})`;
      if (measure.fn !== 'count' && measure.fn !== 'sum') return { cells, value: values[0], present: some };
      const zeroed = values.map((value) => sql`coalesce(${value}, 0)`);
      const value = this.#database.added(zeroed, measure.quantity?.kind ?? 'integer');
      return { cells, value, present: measure.fn === 'count' ? sql`${value} > 0` : some };
    };
    return {
      measures: new Map(measures.map((measure) => [measure, attached(measure)])),
      joins(key, among) {
        const grouping = (rows: Rows) => ({ by: rows.key, test: among && sql`${tuple(rows.key)} in (${among})` });
        const joins = statements.map((statement, at) => {
          const on = pairwiseEqual(
            key.map((_, i) => named(aliases[at], groupName(i))),
            key,
          );
          return sql` left join (${statement.write(statement.rows.map(grouping))}) as ${new Sql(aliases[at])} on ${on}`;
        });
        return joined(joins, '');
      },
    };
  }

  /** The row of each key that has one. */
  async #run(reading: Reading, statement: Statement, keys: readonly OwnerKey[]): Promise<Map<OwnerKey, Data>> {
    const { exact, quantities } = this.owners;
    const fitting = Math.floor(MAX_PARAMETERS / (quantities.length * statement.rows.length));
    const size = exact ? fitting : Math.min(fitting, this.#database.maxListed);
    const found = new Map<OwnerKey, Data>();
    for (let from = 0; from < keys.length; from += size) {
      const slice = keys.slice(from, from + size);
      const literals = slice.map(({ values }) => this.owners.literals(values as unknown[]));
      const groupings = statement.rows.map((rows) =>
        exact ? this.#among(rows, literals) : this.#beside(reading, rows, literals),
      );
      const byGroup = new Map(slice.map((key, i) => [exact ? key.values?.[0] : i, key]));
      for (const row of await reading.run(statement.write(groupings))) {
        const group = row[groupName(0)];
        found.set(byGroup.get(exact ? exact.cast(group) : Number(group)) as OwnerKey, row);
      }
    }
    return found;
  }

  #among({ key: [column] }: Rows, literals: readonly Sql[][]): Grouping {
    const by = [this.#database.unrounded(column, this.owners.quantities[0].kind === 'uuid' ? 'uuid' : 'bigint')];
    return { by, test: sql`${column} in (${joined(literals.flat())})` };
  }

  /** Only the database knows which spellings of a key are equal, so it gives each group its key's place in the list. */
  #beside(reading: Reading, { key, first }: Rows, literals: readonly Sql[][]): Grouping {
    const alias = reading.alias();
    const rows = literals.map((values, i) => joined([sql`${i}`, ...values]));
    const on = pairwiseEqual(
      key,
      key.map((_, i) => named(alias, listedName(i + 1))),
    );
    const list = this.#database.listed(rows, key, first.toSql());
    return { by: [named(alias, listedName(0))], lead: sql`(${list}) as ${new Sql(alias)}`, test: on };
  }
}
