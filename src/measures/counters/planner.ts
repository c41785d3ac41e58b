import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import stableStringify from 'fast-json-stable-stringify';
import { showValue } from '../../base/errors.ts';
import { unique } from '../../base/lists.ts';
import { type SqlFragment, sql, sqlParam } from '../../base/sql-fragment.ts';
import type { TableName } from '../../base/sql-types.ts';
import { buildFindSql, keyColumnsOf } from '../../mikro-orm/find-sql.ts';
import { StatementRunner } from '../../mikro-orm/statement-runner.ts';
import { effectiveSchemaOf } from '../../mikro-orm/table-names.ts';
import type { MeasureCondition } from '../condition.ts';
import { type CounterPath, counterPathsOf, describeLevels, fieldNamesOf, type PathLevel } from './counter-paths.ts';
import type { ResolvedCounter } from './resolved-counter.ts';
import { describeCondition, unsupportedWhere } from './row-condition.ts';
import {
  type ChainAmount,
  type ChainLevel,
  type CounterChain,
  type CounterPlan,
  definitionSignature,
  ROW,
  signatureText,
} from './sql/plan.ts';
import { escapeUserSql, hexDigest } from './sql/text.ts';

/**
 * Writes the table names, conditions and amounts of a plan for one schema. MikroORM writes each condition, and its
 * parameters are inlined, as installed SQL can have none.
 */
class ExpressionWriter {
  readonly #reading: StatementRunner;

  constructor(em: EntityManager, schema: string | undefined) {
    this.#reading = new StatementRunner(em.fork({ useContext: false }), { schema });
  }

  table({ root }: EntityMetadata): TableName {
    const { em, schema } = this.#reading;
    return { name: root.tableName, schema: effectiveSchemaOf({ driver: em.getDriver() }, root, schema) };
  }

  async level(
    { hop: { meta, to, duplicablePair: pair, discriminator: tag }, conditions, down, refers }: PathLevel,
    way: CounterPath,
  ): Promise<ChainLevel> {
    const tests = [await this.test(meta, conditions, way)];
    if (tag) tests.push(this.#text(sql`${(await this.#select(meta)).column(tag[0])} = ${sqlParam(tag[1])}`, way));
    const test = tests.filter(Boolean).join(' and ') || undefined;
    return { table: this.table(meta), up: fieldNamesOf(to), down, test, repeats: !!pair, refers };
  }

  /** Whether the mapping gives the level's table a foreign key to the one above, and that key is not deferrable. */
  isConstrained({ hop: { to, discriminator: tag } }: PathLevel): boolean {
    const { createForeignKeyConstraints = true } = this.#reading.em.config.get('schemaGenerator');
    const { createForeignKeyConstraint = true, deferMode } = to[0].prop;
    return createForeignKeyConstraints && createForeignKeyConstraint && !deferMode && !tag;
  }

  /** The SQL for what one row of the path's last level adds to its counter, which is null if it adds nothing. */
  async amount(way: CounterPath): Promise<string> {
    const { counter, term, levels: steps, condition, column } = way;
    const { meta } = steps[steps.length - 1].hop;
    const value =
      column && this.#text(term.valueTypes[0].comparableSql((await this.#select(meta)).column(column)), way);
    const isSum = counter.fn === 'sum';
    const tests = [
      condition && (await this.test(meta, [condition], way)),
      !isSum && value && `${value} is not null`,
    ].filter(Boolean);
    const amount = isSum ? (value as string) : '1';
    return tests.length > 0 ? `case when ${tests.join(' and ')} then ${amount} end` : amount;
  }

  /**
   * The SQL for these conditions, with the discriminator test if the entity is a subclass. Undefined if there is none.
   */
  async test(
    meta: EntityMetadata,
    conditions: readonly MeasureCondition[],
    way: CounterPath,
  ): Promise<string | undefined> {
    const all = conditions.map(({ where }) => where);
    const { test, rest } = await this.#select(meta, all.length > 1 ? { $and: all } : all[0]);
    if (!test) throw unsupportedWhere(way.counter.subject, 'needs another table', all);
    return rest.text ? this.#text(test, way) : undefined;
  }

  #select(meta: EntityMetadata, where?: object) {
    return buildFindSql(this.#reading, meta, ROW, { where, filters: false });
  }

  #text({ text, params }: SqlFragment, { counter }: CounterPath): string {
    const written = this.#reading.em.getPlatform().formatQuery(text, params.length > 0 ? params : [null]);
    if (!written.includes('\0')) return escapeUserSql(written);
    const predicate = `has ${showValue(params)} in its where, and PostgreSQL's text cannot hold a zero byte. Take it out.`;
    throw counter.subject.error('INVALID_OPTION', predicate, params);
  }
}

/** Makes a definition's `CounterPlan` for any schema. The constructor does the work that all schemas have in common. */
export class CounterPlanner {
  /** The counters that are stored, sorted by name. A counter's index here is its slot in the plan. */
  readonly slots: readonly ResolvedCounter[];
  readonly #owner: EntityMetadata | undefined;
  /** The counters' paths, grouped by their levels. Each group becomes one chain. */
  readonly #ways: readonly (readonly CounterPath[])[];
  /** The `description` of each slot. */
  readonly #descriptions: readonly string[];

  constructor(em: EntityManager, owner: EntityMetadata | undefined, counters: readonly ResolvedCounter[]) {
    this.slots = counters.filter(({ kind }) => kind !== 'computed').sort((a, b) => (a.name < b.name ? -1 : 1));
    this.#owner = owner;
    const ways = owner ? counterPathsOf(owner, this.slots) : [];
    const stepTexts = new Map(ways.map((way) => [way, describeLevels(em, way.levels, owner?.root.schema)]));
    this.#ways = unique(stepTexts.values()).map((steps) => ways.filter((way) => stepTexts.get(way) === steps));
    const describe = (way: CounterPath) =>
      stableStringify([
        stepTexts.get(way),
        describeCondition(way.condition),
        way.column?.prop.fieldNames,
        way.column?.prop.embeddedPath,
      ]);
    this.#descriptions = this.slots.map((counter) => {
      const own = ways.filter((way) => way.counter === counter);
      const { name, kind, fn, column } = counter;
      return stableStringify([name, kind, fn, column?.prop.fieldNames[0], own.map(describe).sort()]);
    });
  }

  async planFor(em: EntityManager, schema: string | undefined): Promise<CounterPlan> {
    const writer = new ExpressionWriter(em, schema);
    const owner = this.#owner && { table: writer.table(this.#owner), key: fieldNamesOf(keyColumnsOf(this.#owner)) };
    const chains: CounterChain[] = [];
    for (const ways of this.#ways) chains.push(await this.#chain(writer, ways));
    const unproven = [];
    for (const way of this.#ways.flat()) {
      for (const one of way.rawConditions) {
        unproven.push({ table: writer.table(one.meta), test: (await writer.test(one.meta, [one], way)) as string });
      }
    }
    const slots = this.slots.map(({ name, column, kind, fn, resultType: quantity }, i) => ({
      name,
      column: column?.prop.fieldNames[0],
      manual: kind === 'manual',
      sums: fn === 'sum',
      decimal: fn === 'sum' && quantity?.kind === 'decimal',
      description: this.#descriptions[i],
      signature: hexDigest(`${owner?.table.name ?? ''}${signatureText(owner?.key, this.#descriptions[i])}`, 12),
    }));
    return {
      schema: owner ? owner.table.schema : effectiveSchemaOf({ driver: em.getDriver() }, undefined, schema),
      owner,
      signature: definitionSignature(owner, slots),
      slots,
      chains,
      unproven,
    };
  }

  async #chain(writer: ExpressionWriter, ways: readonly CounterPath[]): Promise<CounterChain> {
    const levels: ChainLevel[] = [];
    for (const step of ways[0].levels) levels.push(await writer.level(step, ways[0]));
    const amounts: ChainAmount[] = [];
    for (const counter of unique(ways.map((way) => way.counter))) {
      const values: string[] = [];
      for (const way of ways.filter((one) => one.counter === counter)) values.push(await writer.amount(way));
      // A counter with several paths in this chain gets their sum, which is null only if each of them is.
      const added = `case when coalesce(${values.join(', ')}) is not null then ${values.map((one) => `coalesce(${one}, 0)::numeric`).join(' + ')} end`;
      amounts.push({ slot: this.slots.indexOf(counter), value: values.length === 1 ? values[0] : added });
    }
    return { levels, amounts, constrained: writer.isConstrained(ways[0].levels[0]) };
  }
}
