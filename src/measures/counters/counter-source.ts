import { type EntityManager, type EntityMetadata, helper } from '@mikro-orm/core';
import { unique } from '../../base/lists.ts';
import { pairwiseEqual, type SqlFragment, selectedColumn, sql, tupleSql } from '../../base/sql-fragment.ts';
import { quoteIdentifier, quoteLiteral } from '../../database/postgres/quoting.ts';
import { type EntityInstance, setProperty } from '../../mikro-orm/entity.ts';
import type { OrmInternal } from '../../mikro-orm/internals.ts';
import type { StatementRunner } from '../../mikro-orm/statement-runner.ts';
import { baseMeasuresOf, entitiesOnPath, type Measure } from '../measure.ts';
import type { OwnerKey, OwnerKeys } from '../owner-keys.ts';
import type { ScalarType } from '../scalar-type.ts';
import type { MeasureJoins, MeasureSource, MeasureSql } from '../source.ts';
import { MeasureValues } from '../values.ts';
import type { CompiledCounters } from './compiled-counters.ts';
import type { ResolvedCounter } from './resolved-counter.ts';
import type { SchemaCounters } from './schema-counters.ts';
import { countedRowsSql } from './sql/actual-values.ts';
import { counterNamesArray, ledgerKey } from './sql/plan.ts';
import { allEqual, columnsAt, commaList, sentSql, toSentSql } from './sql/text.ts';

const OWNERS_AT_ONCE = 10_000;

/** The stored counters that these are read from: each one itself, or the inputs of a computed one. */
export const storedCountersOf = (measures: readonly Measure[]) =>
  unique(measures.flatMap(baseMeasuresOf)) as ResolvedCounter[];

/** Makes the values of `measures` from the database's text for each of their stored counters. */
export function valuesFromCells(
  measures: readonly Measure[],
  cellOf: (counter: ResolvedCounter) => unknown,
): MeasureValues {
  return new MeasureValues(
    measures,
    measures.map((measure) => (baseMeasuresOf(measure) as ResolvedCounter[]).map(cellOf)),
  );
}

/**
 * A sum with a `default` must read as null when it has no rows, so that the default applies. The stored value is 0 in
 * that case, so this looks for rows only when it finds a 0.
 */
function nullIfNoRows(
  { plan, slots }: SchemaCounters,
  counter: ResolvedCounter,
  value: string,
  key: readonly string[],
): string {
  if (counter.fn !== 'sum' || counter.default === undefined) return value;
  const slot = slots.indexOf(counter);
  const rows = `select from (${countedRowsSql(plan, [slot], (columns) => allEqual(columns, key))}) c where v${slot} is not null`;
  return `case when ${value} <> 0 or exists (${rows}) then ${value} end`;
}

/** Reads one entity's counters from their columns and the ledger, for `load`, `find` and the other reading methods. */
export class CounterSource implements MeasureSource {
  readonly owners: OwnerKeys;
  readonly measures: ReadonlyMap<string, ResolvedCounter>;
  readonly entities: readonly EntityMetadata[];
  readonly #compiled: CompiledCounters;

  constructor(compiled: CompiledCounters) {
    this.owners = compiled.owners as OwnerKeys;
    this.measures = new Map(compiled.counters.map((counter) => [counter.name, counter]));
    this.entities = unique([
      this.owners.meta,
      ...compiled.counters.flatMap(({ terms }) => terms.flatMap(entitiesOnPath)),
    ]);
    this.#compiled = compiled;
  }

  async read(
    runner: StatementRunner,
    keys: readonly OwnerKey[],
    measures: readonly Measure[],
  ): Promise<MeasureValues[]> {
    const stored = storedCountersOf(measures);
    const possible = stored.length > 0 ? keys.filter(({ values }) => values !== undefined) : [];
    const installed = await this.#compiled.inSchema(runner.em, runner.schema);
    const found = new Map<OwnerKey, Record<string, unknown>>();
    for (let from = 0; from < possible.length; from += OWNERS_AT_ONCE) {
      const slice = possible.slice(from, from + OWNERS_AT_ONCE);
      for (const row of await runner.run(this.#statement(installed, stored, slice)))
        found.set(slice[Number(row.place)], row);
    }
    return keys.map((key) => valuesFromCells(measures, (one) => found.get(key)?.[`c${stored.indexOf(one)}`]));
  }

  /**
   * Selects the counters of some owners. Only the database knows which spellings of a key are equal, so the keys are
   * joined as a numbered list, and each row is matched by its `place`.
   */
  #statement(installed: SchemaCounters, stored: readonly ResolvedCounter[], keys: readonly OwnerKey[]): SqlFragment {
    const cells = stored.map(
      (one, i) => `(${nullIfNoRows(installed, one, installed.storedValueSql(one), installed.ownerKey)})::text as c${i}`,
    );
    // The list's first row matches no owner. It is there to give the other rows the types of the key columns.
    const types = installed.ownerKey.map((column) =>
      toSentSql(`(select ${column} from ${installed.ownerTable} where false)`),
    );
    const rows = keys.map(({ values }, i) => sentSql`(${i}, ${this.owners.literals(values as unknown[])})`);
    const list = sentSql`(values ${[sentSql`(-1, ${types})`, ...rows]} ) k(place, ${commaList(ledgerKey(installed.plan))})`;
    const on = allEqual(installed.ownerKey, ledgerKey(installed.plan, 'k.'));
    return sentSql`select k.place, ${commaList(cells)} from ${installed.readyGate(stored)}, ${list} join ${installed.ownerTable} on ${on}`;
  }

  async attach(runner: StatementRunner, measures: readonly Measure[], alias: string): Promise<MeasureJoins> {
    const installed = await this.#compiled.inSchema(runner.em, runner.schema);
    const { plan, names } = installed;
    const stored = storedCountersOf(measures);
    const inLedger = stored.filter(({ column }) => !column);
    const totals = runner.nextAlias();
    const cellOf = (counter: ResolvedCounter) => {
      const { column } = counter;
      const value = column
        ? `${alias}.${quoteIdentifier(column.prop.fieldNames[0])}`
        : `coalesce(${totals}.c${inLedger.indexOf(counter)}, 0)`;
      return toSentSql(nullIfNoRows(installed, counter, value, columnsAt(alias, plan.owner?.key ?? [])));
    };
    const measureSqlOf = (measure: Measure): MeasureSql => {
      const values = (baseMeasuresOf(measure) as ResolvedCounter[]).map(cellOf);
      const present = measure.fn === 'count' ? sql`${values[0]} > 0` : sql`${values[0]} is not null`;
      return { value: values[0], present, cells: values.map((value) => sql`(${value})::text`) };
    };
    return {
      measures: new Map(measures.map((measure) => [measure, measureSqlOf(measure)])),
      joins(key, among) {
        const gate = toSentSql(` cross join ${installed.readyGate(stored)}`);
        if (inLedger.length === 0) return gate;
        const own = ledgerKey(plan);
        const sums = inLedger.map(({ name }, i) => `sum(amount) filter (where name = ${quoteLiteral(name)}) as c${i}`);
        const wanted = counterNamesArray(plan, installed.slotsOf(inLedger));
        const rows = `select ${commaList(own, sums)} from ${names.ledger} where name = any(${wanted})`;
        const narrowing = among ? sql` and ${tupleSql(own.map(toSentSql))} in (${among})` : '';
        const on = pairwiseEqual(
          own.map((name) => selectedColumn(totals, name)),
          key,
        );
        return sentSql`${gate} left join (${rows}${narrowing} group by ${commaList(own)}) ${totals} on ${on}`;
      },
    };
  }

  /**
   * Sets a column counter on an entity as if it had been loaded: in the property's own type, and with nothing to flush.
   */
  assign(em: EntityManager, entity: EntityInstance, name: string, value: unknown): boolean {
    const counter = this.measures.get(name) as ResolvedCounter;
    if (!counter.column) return false;
    const wrapped: OrmInternal = helper(entity);
    const { __originalEntityData: loaded, __touched: touched } = wrapped;
    setProperty(entity, name, toPropertyType(counter.column, counter, value, em));
    // MikroORM 6 flushes every property of a reference once it has been touched.
    if (touched === false) wrapped.__touched = false;
    if (loaded) loaded[name] = (em.getComparator().prepareEntity(entity) as EntityInstance)[name];
    return true;
  }
}

/** Converts a counter's value to the type of the owner's property. A `default` is left as it is. */
function toPropertyType(
  column: ScalarType,
  { resultType, default: fallback }: ResolvedCounter,
  value: unknown,
  em: EntityManager,
): unknown {
  if (fallback !== undefined && (value === fallback || typeof value === 'object')) return value;
  return column.readNumber(String(resultType?.userType?.convertToDatabaseValue(value, em.getPlatform()) ?? value));
}
