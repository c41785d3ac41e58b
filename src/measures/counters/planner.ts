// From counters in an ORM to the plan of their triggers in one schema.
import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import stableStringify from 'fast-json-stable-stringify';
import { show } from '../../base/errors.ts';
import { unique } from '../../base/lists.ts';
import type { TableName } from '../../base/sql.ts';
import { param, type Sql, sql } from '../../base/sql-text.ts';
import { Reading } from '../../mikro-orm/reading.ts';
import { keyColumnsOf, selectionOf } from '../../mikro-orm/selection.ts';
import { schemaOf } from '../../mikro-orm/table-names.ts';
import type { Condition } from '../condition.ts';
import type { Counter } from './counter.ts';
import { describeCondition, refusal } from './row-condition.ts';
import { type Amount, type Chain, type Level, type Plan, ROW, shapeOf, signatureOf } from './sql/plan.ts';
import { digest, shielded } from './sql/text.ts';
import { describeSteps, namesOf, type Step, type Way, waysOf } from './steps.ts';

/** Writes one schema's SQL, with the values in it. */
class Writer {
  readonly #reading: Reading;

  constructor(em: EntityManager, schema: string | undefined) {
    this.#reading = new Reading(em.fork({ useContext: false }), { schema });
  }

  table({ root }: EntityMetadata): TableName {
    const { em, schema } = this.#reading;
    return { name: root.tableName, schema: schemaOf({ driver: em.getDriver() }, root, schema) };
  }

  async level({ hop: { meta, to, pair, tag }, conditions, down, refers }: Step, way: Way): Promise<Level> {
    const tests = [await this.test(meta, conditions, way)];
    if (tag) tests.push(this.#text(sql`${(await this.#select(meta)).column(tag[0])} = ${param(tag[1])}`, way));
    const test = tests.filter(Boolean).join(' and ') || undefined;
    return { table: this.table(meta), up: namesOf(to), down, test, repeats: !!pair, refers };
  }

  /** Whether the mapping gives the step's rows a foreign key that is checked at once. */
  isConstrained({ hop: { to, tag } }: Step): boolean {
    const { createForeignKeyConstraints = true } = this.#reading.em.config.get('schemaGenerator');
    const { createForeignKeyConstraint = true, deferMode } = to[0].prop;
    return createForeignKeyConstraints && createForeignKeyConstraint && !deferMode && !tag;
  }

  async amount(way: Way): Promise<string> {
    const { counter, term, steps, condition, column } = way;
    const { meta } = steps[steps.length - 1].hop;
    const value = column && this.#text(term.quantities[0].stored((await this.#select(meta)).column(column)), way);
    const isSum = counter.fn === 'sum';
    const tests = [
      condition && (await this.test(meta, [condition], way)),
      !isSum && value && `${value} is not null`,
    ].filter(Boolean);
    const amount = isSum ? (value as string) : '1';
    return tests.length > 0 ? `case when ${tests.join(' and ')} then ${amount} end` : amount;
  }

  /** With the test for a subclass, if the entity is one. */
  async test(meta: EntityMetadata, conditions: readonly Condition[], way: Way): Promise<string | undefined> {
    const all = conditions.map(({ where }) => where);
    const { test, rest } = await this.#select(meta, all.length > 1 ? { $and: all } : all[0]);
    if (!test) throw refusal(way.counter.subject, 'needs another table', all);
    return rest.text ? this.#text(test, way) : undefined;
  }

  #select(meta: EntityMetadata, where?: object) {
    return selectionOf(this.#reading, meta, ROW, { where, filters: false });
  }

  #text({ text, params }: Sql, { counter }: Way): string {
    const written = this.#reading.em.getPlatform().formatQuery(text, params.length > 0 ? params : [null]);
    if (!written.includes('\0')) return shielded(written);
    const predicate = `has ${show(params)} in its where, and PostgreSQL's text cannot hold a zero byte. Take it out.`;
    throw counter.subject.error('INVALID_OPTION', predicate, params);
  }
}

export class Planner {
  /** The counters that are stored, by their place in a plan. */
  readonly slots: readonly Counter[];
  readonly #owner: EntityMetadata | undefined;
  /** Grouped by their steps. */
  readonly #ways: readonly (readonly Way[])[];
  /** By slot. */
  readonly #descriptions: readonly string[];

  constructor(em: EntityManager, owner: EntityMetadata | undefined, counters: readonly Counter[]) {
    this.slots = counters.filter(({ kind }) => kind !== 'computed').sort((a, b) => (a.name < b.name ? -1 : 1));
    this.#owner = owner;
    const ways = owner ? waysOf(owner, this.slots) : [];
    const stepTexts = new Map(ways.map((way) => [way, describeSteps(em, way.steps, owner?.root.schema)]));
    this.#ways = unique(stepTexts.values()).map((steps) => ways.filter((way) => stepTexts.get(way) === steps));
    const describe = (way: Way) =>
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

  async planFor(em: EntityManager, schema: string | undefined): Promise<Plan> {
    const writer = new Writer(em, schema);
    const owner = this.#owner && { table: writer.table(this.#owner), key: namesOf(keyColumnsOf(this.#owner)) };
    const chains: Chain[] = [];
    for (const ways of this.#ways) chains.push(await this.#chain(writer, ways));
    const unproven = [];
    for (const way of this.#ways.flat()) {
      for (const one of way.raw) {
        unproven.push({ table: writer.table(one.meta), test: (await writer.test(one.meta, [one], way)) as string });
      }
    }
    const slots = this.slots.map(({ name, column, kind, fn, quantity }, i) => ({
      name,
      column: column?.prop.fieldNames[0],
      manual: kind === 'manual',
      sums: fn === 'sum',
      decimal: fn === 'sum' && quantity?.kind === 'decimal',
      description: this.#descriptions[i],
      signature: digest(`${owner?.table.name ?? ''}${shapeOf(owner?.key, this.#descriptions[i])}`, 12),
    }));
    return {
      schema: owner ? owner.table.schema : schemaOf({ driver: em.getDriver() }, undefined, schema),
      owner,
      signature: signatureOf(owner, slots),
      slots,
      chains,
      unproven,
    };
  }

  async #chain(writer: Writer, ways: readonly Way[]): Promise<Chain> {
    const levels: Level[] = [];
    for (const step of ways[0].steps) levels.push(await writer.level(step, ways[0]));
    const amounts: Amount[] = [];
    for (const counter of unique(ways.map((way) => way.counter))) {
      const values: string[] = [];
      for (const way of ways.filter((one) => one.counter === counter)) values.push(await writer.amount(way));
      // Null still means that the row has no amount.
      const added = `case when coalesce(${values.join(', ')}) is not null then ${values.map((one) => `coalesce(${one}, 0)::numeric`).join(' + ')} end`;
      amounts.push({ slot: this.slots.indexOf(counter), value: values.length === 1 ? values[0] : added });
    }
    return { levels, amounts, constrained: writer.isConstrained(ways[0].steps[0]) };
  }
}
