import { type EntityManager, type EntityMetadata, helper } from '@mikro-orm/core';
import { unique } from '../../base/lists.ts';
import { joined, NOTHING, named, pairwiseEqual, type Sql, sql, tuple } from '../../base/sql-text.ts';
import { identifier, literal } from '../../database/postgres/text.ts';
import { type Entity, setProperty } from '../../mikro-orm/entity.ts';
import type { Loose } from '../../mikro-orm/internals.ts';
import type { Reading } from '../../mikro-orm/reading.ts';
import { basesOf, entitiesOf, type Measure } from '../measure.ts';
import type { OwnerKey, Owners } from '../owners.ts';
import type { Quantity } from '../quantity.ts';
import type { Attached, Attachment, Source } from '../source.ts';
import { Values } from '../values.ts';
import type { Counter } from './counter.ts';
import type { Site } from './site.ts';
import { countedRows } from './sql/measure.ts';
import { keyOf, namesOf } from './sql/plan.ts';
import { columnsAt, equal, list, toSql } from './sql/text.ts';
import type { Tally } from './tally.ts';

const OWNERS_AT_ONCE = 10_000;

export const storedBases = (measures: readonly Measure[]) => unique(measures.flatMap(basesOf)) as Counter[];

/** The values of `measures`, from a cell for each of their `storedBases`. */
export function valuesFrom(measures: readonly Measure[], cellOf: (counter: Counter) => unknown): Values {
  return new Values(
    measures,
    measures.map((measure) => (basesOf(measure) as Counter[]).map(cellOf)),
  );
}

/** Null for a sum of no rows, if that has a default. Only a total of 0 needs a look at the rows. */
function unlessEmpty({ plan, slots }: Site, counter: Counter, value: string, key: readonly string[]): string {
  if (counter.fn !== 'sum' || counter.default === undefined) return value;
  const slot = slots.indexOf(counter);
  const rows = `select from (${countedRows(plan, [slot], (columns) => equal(columns, key))}) c where v${slot} is not null`;
  return `case when ${value} <> 0 or exists (${rows}) then ${value} end`;
}

/** One entity's counters in one ORM, read from where the triggers keep them. */
export class Stored implements Source {
  readonly owners: Owners;
  readonly measures: ReadonlyMap<string, Counter>;
  readonly entities: readonly EntityMetadata[];
  readonly #tally: Tally;

  constructor(tally: Tally) {
    this.owners = tally.owners as Owners;
    this.measures = new Map(tally.counters.map((counter) => [counter.name, counter]));
    this.entities = unique([this.owners.meta, ...tally.counters.flatMap(({ terms }) => terms.flatMap(entitiesOf))]);
    this.#tally = tally;
  }

  async read(reading: Reading, keys: readonly OwnerKey[], measures: readonly Measure[]): Promise<Values[]> {
    const bases = storedBases(measures);
    const possible = bases.length > 0 ? keys.filter(({ values }) => values !== undefined) : [];
    const site = await this.#tally.siteIn(reading.em, reading.schema);
    const found = new Map<OwnerKey, Record<string, unknown>>();
    for (let from = 0; from < possible.length; from += OWNERS_AT_ONCE) {
      const slice = possible.slice(from, from + OWNERS_AT_ONCE);
      for (const row of await reading.run(this.#statement(site, bases, slice)))
        found.set(slice[Number(row.place)], row);
    }
    return keys.map((key) => valuesFrom(measures, (one) => found.get(key)?.[`c${bases.indexOf(one)}`]));
  }

  /** Only the database knows which spellings of a key are equal, so each key has its place in a list. */
  #statement(site: Site, bases: readonly Counter[], keys: readonly OwnerKey[]): Sql {
    const cells = bases.map((one, i) => `(${unlessEmpty(site, one, site.stored(one), site.key)})::text as c${i}`);
    // Its first row finds no owner, and gives the others their types.
    const types = site.key.map((column) => toSql(`(select ${column} from ${site.table} where false)`));
    const rows = keys.map(({ values }, i) => sql`(${i}, ${joined(this.owners.literals(values as unknown[]))})`);
    const listed = keyOf(site.plan);
    return joined(
      [
        toSql(`select k.place, ${list(cells)} from ${site.gate(bases)}, (values`),
        joined([sql`(-1, ${joined(types)})`, ...rows]),
        toSql(`) k(place, ${list(listed)}) join ${site.table} on ${equal(site.key, keyOf(site.plan, 'k.'))}`),
      ],
      ' ',
    );
  }

  async attach(reading: Reading, measures: readonly Measure[], alias: string): Promise<Attachment> {
    const site = await this.#tally.siteIn(reading.em, reading.schema);
    const { plan, names } = site;
    const bases = storedBases(measures);
    const inLedger = bases.filter(({ column }) => !column);
    const totals = reading.alias();
    const cellOf = (counter: Counter) => {
      const { column } = counter;
      const value = column
        ? `${alias}.${identifier(column.prop.fieldNames[0])}`
        : `coalesce(${totals}.c${inLedger.indexOf(counter)}, 0)`;
      return toSql(unlessEmpty(site, counter, value, columnsAt(alias, plan.owner?.key ?? [])));
    };
    const attached = (measure: Measure): Attached => {
      const values = (basesOf(measure) as Counter[]).map(cellOf);
      const present = measure.fn === 'count' ? sql`${values[0]} > 0` : sql`${values[0]} is not null`;
      return { value: values[0], present, cells: values.map((value) => sql`(${value})::text`) };
    };
    return {
      measures: new Map(measures.map((measure) => [measure, attached(measure)])),
      joins(key, among) {
        const gate = toSql(` cross join ${site.gate(bases)}`);
        if (inLedger.length === 0) return gate;
        const own = keyOf(plan);
        const sums = inLedger.map(({ name }, i) => `sum(amount) filter (where name = ${literal(name)}) as c${i}`);
        const wanted = namesOf(plan, site.slotsOf(inLedger));
        const rows = toSql(`select ${list(own, sums)} from ${names.ledger} where name = any(${wanted})`);
        const narrowing = among ? sql` and ${tuple(own.map(toSql))} in (${among})` : NOTHING;
        const on = pairwiseEqual(
          own.map((name) => named(totals, name)),
          key,
        );
        return sql`${gate} left join (${rows}${narrowing} group by ${toSql(list(own))}) ${toSql(totals)} on ${on}`;
      },
    };
  }

  /** As if it had been loaded: in the property's own type, and with nothing to flush. */
  assign(em: EntityManager, entity: Entity, name: string, value: unknown): boolean {
    const counter = this.measures.get(name) as Counter;
    if (!counter.column) return false;
    const wrapped: Loose = helper(entity);
    const { __originalEntityData: loaded, __touched: touched } = wrapped;
    setProperty(entity, name, inTypeOf(counter.column, counter, value, em));
    // Version 6 flushes all that a reference holds once it has been touched.
    if (touched === false) wrapped.__touched = false;
    if (loaded) loaded[name] = (em.getComparator().prepareEntity(entity) as Entity)[name];
    return true;
  }
}

function inTypeOf(
  column: Quantity,
  { quantity, default: fallback }: Counter,
  value: unknown,
  em: EntityManager,
): unknown {
  if (fallback !== undefined && (value === fallback || typeof value === 'object')) return value;
  return column.readNumber(String(quantity?.ownType?.convertToDatabaseValue(value, em.getPlatform()) ?? value));
}
