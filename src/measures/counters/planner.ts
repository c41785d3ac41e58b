import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import stableStringify from 'fast-json-stable-stringify';
import { showValue } from '../../base/errors.ts';
import { hexDigest } from '../../base/hex-digest.ts';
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
import { escapeUserSql } from './sql/text.ts';

/**
 * Writes the table names, conditions and amounts of a plan for one schema. MikroORM writes each condition, and its
 * parameters are inlined, as installed SQL can have none.
 */
class ExpressionWriter {
  readonly #runner: StatementRunner;

  constructor(em: EntityManager, schema: string | undefined) {
    this.#runner = new StatementRunner(em.fork({ useContext: false }), { schema });
  }

  table({ root }: EntityMetadata): TableName {
    const { em, schema } = this.#runner;
    return { name: root.tableName, schema: effectiveSchemaOf({ driver: em.getDriver() }, root, schema) };
  }

  async level(
    { hop: { meta, to, duplicablePair, discriminator }, conditions, down, refers }: PathLevel,
    path: CounterPath,
  ): Promise<ChainLevel> {
    const tests = [await this.test(meta, conditions, path)];
    if (discriminator)
      tests.push(
        this.#inline(sql`${(await this.#select(meta)).column(discriminator[0])} = ${sqlParam(discriminator[1])}`, path),
      );
    const test = tests.filter(Boolean).join(' and ') || undefined;
    return { table: this.table(meta), up: fieldNamesOf(to), down, test, repeats: !!duplicablePair, refers };
  }

  /** Whether the mapping gives the level's table a foreign key to the one above, and that key is not deferrable. */
  isConstrained({ hop: { to, discriminator } }: PathLevel): boolean {
    const { createForeignKeyConstraints = true } = this.#runner.em.config.get('schemaGenerator');
    const { createForeignKeyConstraint = true, deferMode } = to[0].prop;
    return createForeignKeyConstraints && createForeignKeyConstraint && !deferMode && !discriminator;
  }

  /** The SQL for what one row of the path's last level adds to its counter, which is null if it adds nothing. */
  async amount(path: CounterPath): Promise<string> {
    const { counter, term, levels, condition, column } = path;
    const { meta } = levels[levels.length - 1].hop;
    const value =
      column && this.#inline(term.valueTypes[0].comparableSql((await this.#select(meta)).column(column)), path);
    const isSum = counter.fn === 'sum';
    const tests = [
      condition && (await this.test(meta, [condition], path)),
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
    path: CounterPath,
  ): Promise<string | undefined> {
    const all = conditions.map(({ where }) => where);
    const { test, rest } = await this.#select(meta, all.length > 1 ? { $and: all } : all[0]);
    if (!test) throw unsupportedWhere(path.counter.subject, 'needs another table', all);
    return rest.text ? this.#inline(test, path) : undefined;
  }

  #select(meta: EntityMetadata, where?: object) {
    return buildFindSql(this.#runner, meta, ROW, { where, filters: false });
  }

  #inline({ text, params }: SqlFragment, { counter }: CounterPath): string {
    const inlined = this.#runner.em.getPlatform().formatQuery(text, params.length > 0 ? params : [null]);
    if (!inlined.includes('\0')) return escapeUserSql(inlined);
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
  readonly #pathGroups: readonly (readonly CounterPath[])[];
  /** The `description` of each slot. */
  readonly #descriptions: readonly string[];

  constructor(em: EntityManager, owner: EntityMetadata | undefined, counters: readonly ResolvedCounter[]) {
    this.slots = counters.filter(({ kind }) => kind !== 'computed').sort((a, b) => (a.name < b.name ? -1 : 1));
    this.#owner = owner;
    const paths = owner ? counterPathsOf(owner, this.slots) : [];
    const levelTexts = new Map(paths.map((path) => [path, describeLevels(em, path.levels, owner?.root.schema)]));
    this.#pathGroups = unique(levelTexts.values()).map((levels) =>
      paths.filter((path) => levelTexts.get(path) === levels),
    );
    const describe = (path: CounterPath) =>
      stableStringify([
        levelTexts.get(path),
        describeCondition(path.condition),
        path.column?.prop.fieldNames,
        path.column?.prop.embeddedPath,
      ]);
    this.#descriptions = this.slots.map((counter) => {
      const own = paths.filter((path) => path.counter === counter);
      const { name, kind, fn, column } = counter;
      return stableStringify([name, kind, fn, column?.prop.fieldNames[0], own.map(describe).sort()]);
    });
  }

  async planFor(em: EntityManager, schema: string | undefined): Promise<CounterPlan> {
    const writer = new ExpressionWriter(em, schema);
    const owner = this.#owner && { table: writer.table(this.#owner), key: fieldNamesOf(keyColumnsOf(this.#owner)) };
    const chains: CounterChain[] = [];
    for (const paths of this.#pathGroups) chains.push(await this.#chain(writer, paths));
    const unproven = [];
    for (const path of this.#pathGroups.flat()) {
      for (const one of path.rawConditions) {
        unproven.push({ table: writer.table(one.meta), test: (await writer.test(one.meta, [one], path)) as string });
      }
    }
    const slots = this.slots.map(({ name, column, kind, fn, resultType }, i) => ({
      name,
      column: column?.prop.fieldNames[0],
      manual: kind === 'manual',
      sums: fn === 'sum',
      decimal: fn === 'sum' && resultType?.kind === 'decimal',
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

  async #chain(writer: ExpressionWriter, paths: readonly CounterPath[]): Promise<CounterChain> {
    const levels: ChainLevel[] = [];
    for (const level of paths[0].levels) levels.push(await writer.level(level, paths[0]));
    const amounts: ChainAmount[] = [];
    for (const counter of unique(paths.map((path) => path.counter))) {
      const values: string[] = [];
      for (const path of paths.filter((one) => one.counter === counter)) values.push(await writer.amount(path));
      // A counter with several paths in this chain gets their sum, which is null only if each of them is.
      const added = `case when coalesce(${values.join(', ')}) is not null then ${values.map((one) => `coalesce(${one}, 0)::numeric`).join(' + ')} end`;
      amounts.push({ slot: this.slots.indexOf(counter), value: values.length === 1 ? values[0] : added });
    }
    return { levels, amounts, constrained: writer.isConstrained(paths[0].levels[0]) };
  }
}
