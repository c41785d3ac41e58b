import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import { checkOptions, isObject, type Rule, rules } from '../../base/option-rules.ts';
import type { Data } from '../../base/sql.ts';
import { allOf, joined, named, SelectList, Sql, sql, verbatim } from '../../base/sql-text.ts';
import type { EntityHandle, EntityOf } from '../../mikro-orm/entity-types.ts';
import { checkManager } from '../../mikro-orm/manager.ts';
import { metadataFor } from '../../mikro-orm/metadata.ts';
import { Reading, type ReadingOptions } from '../../mikro-orm/reading.ts';
import { Mentions } from '../condition.ts';
import { defineMeasures, Subject } from '../definition.ts';
import { entitiesOf, type Measure, measureOfRows } from '../measure.ts';
import { aggregationOf } from '../quantity.ts';
import { Values } from '../values.ts';
import { fill, type Line, type Place } from './fill.ts';
import { type Group, groupsOf, groupValue } from './groups.ts';
import { OUTSIDE } from './period.ts';
import type { Rows } from './rows.ts';
import { type Grouping, groupName, partsOf, type Statement, statementsFor } from './statements.ts';
import type { Calculated, CalculateOptions } from './types.ts';

const RULES: Record<string, Rule> = {
  values: ['an object of measures', () => true],
  where: rules.condition,
  groupBy: ['a path, or an array of paths and periods', (v) => typeof v === 'string' || isObject(v)],
  filters: ["as in em.find's options", (v) => typeof v === 'boolean' || isObject(v)],
  schema: rules.name,
};

interface Options extends ReadingOptions {
  readonly values: unknown;
  readonly where?: object;
  readonly groupBy?: unknown;
}

/** One call of `calculate`. It is checked when it is made, before any SQL. */
class Calculation {
  readonly #reading: Reading;
  readonly #meta: EntityMetadata;
  readonly #where: object | undefined;
  readonly #measures: readonly Measure[];
  readonly #groups: readonly Group[];
  readonly #entities: ReadonlySet<EntityMetadata>;

  constructor(em: EntityManager, meta: EntityMetadata, options: Options) {
    const definitions = defineMeasures(options.values, 'calculate()', meta.className, { perOwner: false });
    const { joins } = new Mentions(new Subject(meta.className, "Option 'where'")).read(meta, options.where);
    this.#reading = new Reading(em, options);
    this.#meta = meta;
    this.#where = options.where;
    this.#measures = definitions.map((definition) => measureOfRows(em, meta, definition));
    this.#groups = groupsOf(
      em,
      meta,
      options.groupBy ?? [],
      definitions.map(({ name }) => name),
    );
    const paths = [...this.#measures.flatMap(({ terms }) => terms), ...this.#groups.map(({ path }) => path)];
    this.#entities = new Set([...paths.flatMap(entitiesOf), ...joins]);
  }

  async run(): Promise<Data[]> {
    const groups = this.#groups;
    await this.#reading.flush(this.#entities);
    const whole = groups.length > 0 ? { id: '', hops: [], rows: this.#meta } : undefined;
    const statements = await statementsFor(this.#reading, this.#measures, { base: this.#where, whole });
    let lines = await this.#ask(statements, false);
    if (lines.some(({ places }) => places.some(({ rank }) => rank === OUTSIDE)))
      lines = await this.#ask(statements, true);
    if (this.#fills)
      lines = fill(
        groups,
        lines,
        new Values(
          this.#measures,
          this.#measures.map(() => []),
        ),
      );
    return lines.map(({ places, values }) => ({
      ...Object.fromEntries(groups.map((group, i) => [group.name, groupValue(group, places[i].cells)])),
      ...values.read(),
    }));
  }

  get #fills(): boolean {
    return this.#groups.some(({ period }) => period?.fills);
  }

  async #grouping(rows: Rows, allYears: boolean): Promise<Grouping> {
    const [by, tests] = [[] as Sql[], [] as (Sql | undefined)[]];
    for (const { path, quantities, period } of this.#groups) {
      const values = await rows.valuesAt(path.end, quantities);
      by.push(...(period ? [period.numberFor(values[0], allYears)] : values));
      tests.push(period?.covers(values[0]));
    }
    return { by, test: allOf(tests) };
  }

  /** The statements as one table. The first has every group. */
  async #from(statements: readonly Statement[], aliases: readonly string[], allYears: boolean): Promise<Sql> {
    const { same } = aggregationOf(this.#reading.em.getPlatform());
    const tables = [];
    for (const [at, statement] of statements.entries()) {
      const groupings = [];
      for (const rows of statement.rows) groupings.push(await this.#grouping(rows, allYears));
      const table = sql`(${statement.write(groupings)}) as ${new Sql(aliases[at])}`;
      const on = groupings[0].by.map((_, i) => same(named(aliases[0], groupName(i)), named(aliases[at], groupName(i))));
      tables.push(at === 0 ? table : sql`left join ${table} on ${allOf(on) ?? sql`1 = 1`}`);
    }
    return joined(tables, ' ');
  }

  /** Nulls come last on every database. */
  #orderOf({ quantities, period }: Group, columns: readonly Sql[]): Sql {
    const platform = this.#reading.em.getPlatform();
    const keys = columns.map((column, i) => {
      const order = period ? undefined : quantities[i].prop.customOrder;
      const ranked = order && verbatim(String(platform.generateCustomOrder(column.text, order as string[])));
      return sql`${column} is null, ${ranked || column}`;
    });
    return joined(keys);
  }

  async #ask(statements: readonly Statement[], allYears: boolean): Promise<Line[]> {
    const aliases = statements.map(() => this.#reading.alias());
    const list = new SelectList();
    const orders: Sql[] = [];
    let next = 0;
    const placers = this.#groups.map((group) => {
      const { quantities, period } = group;
      const columns = quantities.map(() => named(aliases[0], groupName(next++)));
      const order = this.#orderOf(group, columns);
      orders.push(order);
      if (period) return periodPlacer(list.add(columns[0]));
      const names = columns.map((column, i) => list.add(quantities[i].selected(column)));
      const rank = this.#fills ? list.add(sql`dense_rank() over (order by ${order})`) : undefined;
      return (row: Data): Place => ({ cells: names.map((name) => row[name]), rank: rank ? Number(row[rank]) : 0 });
    });
    const cellNames = this.#measures.map((measure) =>
      partsOf(statements, measure).flatMap(({ at, cells }) => cells.map((name) => list.add(named(aliases[at], name)))),
    );
    const select = sql`select ${list.toSql()} from ${await this.#from(statements, aliases, allYears)}`;
    const rows = await this.#reading.run(orders.length > 0 ? sql`${select} order by ${joined(orders)}` : select);
    return rows.map((row) => ({
      places: placers.map((place) => place(row)),
      values: new Values(
        this.#measures,
        cellNames.map((names) => names.map((name) => row[name])),
      ),
    }));
  }
}

const periodPlacer =
  (name: string) =>
  (row: Data): Place =>
    row[name] === null ? { cells: [null], rank: Infinity } : { cells: [Number(row[name])], rank: Number(row[name]) };

/** Works out several values of an entity's rows in one query: one object, or with `groupBy` one for each group. */
export async function calculate<E extends EntityHandle, const M, const G = undefined>(
  em: EntityManager,
  entity: E,
  options: CalculateOptions<EntityOf<E>, M, G>,
): Promise<Calculated<EntityOf<E>, M, G>> {
  const meta = metadataFor(checkManager(em, 'calculate()'), entity, 'calculate()');
  const checked = checkOptions('calculate()', options as Options, RULES, meta.className);
  const rows = await new Calculation(em, meta, checked).run();
  return (checked.groupBy === undefined ? rows[0] : rows) as never;
}
