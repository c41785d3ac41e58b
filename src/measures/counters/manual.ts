// `increment` and `reset`, and reading counters that have no owner.
import type { EntityManager } from '@mikro-orm/core';
import { show, typeError } from '../../base/errors.ts';
import type { Data } from '../../base/sql.ts';
import { joined, NOTHING, pairwiseEqual, type Sql, sql } from '../../base/sql-text.ts';
import { literal } from '../../database/postgres/text.ts';
import { Reading } from '../../mikro-orm/reading.ts';
import { numberLiteral } from '../quantity.ts';
import type { Counter } from './counter.ts';
import type { Site } from './site.ts';
import { onHead } from './sql/ledger-table.ts';
import { keyOf } from './sql/plan.ts';
import { list, toSql } from './sql/text.ts';
import { storedBases, valuesFrom } from './stored.ts';
import type { Tally } from './tally.ts';
import { atomically, onPrimary } from './transactions.ts';

function manualCounter(tally: Tally, name: unknown): Counter {
  const [counter] = tally.named([name]);
  if (counter?.kind === 'manual') return counter;
  const { subject } = counter ?? tally.counters[0];
  const remedy = 'Write the rows that it counts, or name a counter that is { manual: true }';
  throw subject.error('INVALID_ARGUMENT', `is not manual. ${remedy}.`, name);
}

/** One owner's value of one manual counter. */
class ManualValue {
  readonly #site: Site;
  readonly #counter: Counter;
  readonly #owner: unknown;
  /** Has a row if the owner has. */
  readonly #from: Sql;

  private constructor(site: Site, counter: Counter, owner: unknown) {
    const { owners } = site;
    const values = owners?.keyOf(owner).values;
    const test = owners && values ? pairwiseEqual(site.key.map(toSql), owners.literals(values)) : sql`false`;
    this.#site = site;
    this.#counter = counter;
    this.#owner = owner;
    this.#from = sql`${toSql(site.gate([counter]))}${owners ? sql`, ${toSql(site.table)} where ${test}` : NOTHING}`;
  }

  static async of(tally: Tally, em: EntityManager, owner: unknown, counter: Counter): Promise<ManualValue> {
    const { owners } = tally;
    const reading = new Reading(em, { schema: em.schema ?? owners?.schemaOf(owner) });
    await reading.flush(owners ? [owners.meta] : []);
    return new ManualValue(await tally.siteIn(em, reading.schema), counter, owner);
  }

  add(em: EntityManager, amount: Sql): Promise<void> {
    return this.#insert(em, 'amount', amount);
  }

  /** Two resets that each took the same total away would leave its negative, so they take turns. */
  async reset(em: EntityManager): Promise<void> {
    await this.#insert(
      em,
      'amount, folded, settled',
      sql`0, true, 0`,
      `${onHead(this.#site.plan)} do update set folded = true`,
    );
    await this.add(em, toSql(`-${this.#site.stored(this.#counter)}`));
  }

  async #insert(em: EntityManager, columns: string, values: Sql, conflict = ''): Promise<void> {
    const { names, plan, key, owners } = this.#site;
    const head = `insert into ${names.ledger} (${list(keyOf(plan), 'name', columns)}) select ${list(key, literal(this.#counter.name))},`;
    const added = await onPrimary(em).run(
      joined([toSql(head), values, sql`from`, this.#from, toSql(`${conflict} returning 1`)], ' '),
    );
    if (added.length > 0) return;
    const entity = owners?.meta.className;
    const value = owners?.keyOf(this.#owner).values?.join(', ') ?? this.#owner;
    const message = `There is no owner ${show(value)} for the counter ${show(this.#counter.name)}. Flush it first.`;
    throw typeError('INVALID_KEY', message, { entity, value: this.#owner });
  }
}

export async function increment(tally: Tally, em: EntityManager, owner: unknown, name: unknown, by: unknown = 1) {
  const counter = manualCounter(tally, name);
  const amount = numberLiteral(by);
  if (!amount) throw counter.subject.error('INVALID_ARGUMENT', `cannot grow by ${show(by)}. Give a finite number.`, by);
  await (await ManualValue.of(tally, em, owner, counter)).add(em, amount);
}

export async function reset(tally: Tally, em: EntityManager, owner: unknown, name: unknown) {
  const value = await ManualValue.of(tally, em, owner, manualCounter(tally, name));
  // Savepoints of calls that overlap would release each other.
  await (onPrimary(em).transaction ? value.reset(em) : atomically(em, (within) => value.reset(within)));
}

export async function loadOwnerless(tally: Tally, em: EntityManager, names: unknown): Promise<Data> {
  const counters = tally.named(names);
  const bases = storedBases(counters);
  const reading = new Reading(em);
  const site = await tally.siteIn(em, reading.schema);
  const cells = bases.map((one, i) => `${site.stored(one)}::text as c${i}`);
  const [row] = await reading.run(toSql(`select ${list(cells)} from ${site.gate(bases)}`));
  return valuesFrom(counters, (one) => row[`c${bases.indexOf(one)}`]).read();
}
