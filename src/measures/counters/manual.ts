// Implements `increment` and `reset`, and the reading of counters that have no owner.
import type { EntityManager } from '@mikro-orm/core';
import { codedTypeError, showValue } from '../../base/errors.ts';
import { pairwiseEqual, type SqlFragment, sql } from '../../base/sql-fragment.ts';
import type { RowData } from '../../base/sql-types.ts';
import { quoteLiteral } from '../../database/postgres/quoting.ts';
import { StatementRunner } from '../../mikro-orm/statement-runner.ts';
import { numberLiteral } from '../scalar-type.ts';
import type { CompiledCounters } from './compiled-counters.ts';
import { storedCountersOf, valuesFromCells } from './counter-source.ts';
import type { ResolvedCounter } from './resolved-counter.ts';
import type { SchemaCounters } from './schema-counters.ts';
import { onHeadConflict } from './sql/ledger-table.ts';
import { ledgerKey } from './sql/plan.ts';
import { commaList, sentSql, toSentSql } from './sql/text.ts';
import { inTransactionOrSavepoint, onPrimary } from './transactions.ts';

function manualCounter(tally: CompiledCounters, name: unknown): ResolvedCounter {
  const [counter] = tally.countersNamed([name]);
  if (counter?.kind === 'manual') return counter;
  const { subject } = counter ?? tally.counters[0];
  const remedy = 'Write the rows that it counts, or name a counter that is { manual: true }';
  throw subject.error('INVALID_ARGUMENT', `is not manual. ${remedy}.`, name);
}

/** Writes one owner's value of one manual counter, by inserting rows into the ledger. */
class ManualValue {
  readonly #site: SchemaCounters;
  readonly #counter: ResolvedCounter;
  readonly #owner: unknown;
  /** A `from` clause that checks that the counter is ready, and has a row only if the owner exists. */
  readonly #from: SqlFragment;

  private constructor(site: SchemaCounters, counter: ResolvedCounter, owner: unknown) {
    const { owners } = site;
    const values = owners?.keyOf(owner).values;
    const test = owners && values ? pairwiseEqual(site.ownerKey.map(toSentSql), owners.literals(values)) : sql`false`;
    this.#site = site;
    this.#counter = counter;
    this.#owner = owner;
    this.#from = sentSql`${site.readyGate([counter])}${owners ? sentSql`, ${site.ownerTable} where ${test}` : ''}`;
  }

  static async of(
    tally: CompiledCounters,
    em: EntityManager,
    owner: unknown,
    counter: ResolvedCounter,
  ): Promise<ManualValue> {
    const { owners } = tally;
    const reading = new StatementRunner(em, { schema: em.schema ?? owners?.schemaOf(owner) });
    await reading.flush(owners ? [owners.meta] : []);
    return new ManualValue(await tally.inSchema(em, reading.schema), counter, owner);
  }

  add(em: EntityManager, amount: SqlFragment): Promise<void> {
    return this.#insert(em, 'amount', amount);
  }

  /**
   * Adds the negative of the total. It first locks the value's head row, because two concurrent resets would each
   * subtract the same total, and leave its negative.
   */
  async reset(em: EntityManager): Promise<void> {
    await this.#insert(
      em,
      'amount, folded, settled',
      sql`0, true, 0`,
      `${onHeadConflict(this.#site.plan)} do update set folded = true`,
    );
    await this.add(em, toSentSql(`-${this.#site.storedValueSql(this.#counter)}`));
  }

  async #insert(em: EntityManager, columns: string, values: SqlFragment, conflict = ''): Promise<void> {
    const { names, plan, ownerKey: key, owners } = this.#site;
    const head = `insert into ${names.ledger} (${commaList(ledgerKey(plan), 'name', columns)}) select ${commaList(key, quoteLiteral(this.#counter.name))},`;
    const added = await onPrimary(em).run(sentSql`${head} ${values} from ${this.#from} ${conflict} returning 1`);
    if (added.length > 0) return;
    const entity = owners?.meta.className;
    const value = owners?.keyOf(this.#owner).values?.join(', ') ?? this.#owner;
    const message = `There is no owner ${showValue(value)} for the counter ${showValue(this.#counter.name)}. Flush it first.`;
    throw codedTypeError('INVALID_KEY', message, { entity, value: this.#owner });
  }
}

export async function incrementManual(
  tally: CompiledCounters,
  em: EntityManager,
  owner: unknown,
  name: unknown,
  by: unknown = 1,
) {
  const counter = manualCounter(tally, name);
  const amount = numberLiteral(by);
  if (!amount)
    throw counter.subject.error('INVALID_ARGUMENT', `cannot grow by ${showValue(by)}. Give a finite number.`, by);
  await (await ManualValue.of(tally, em, owner, counter)).add(em, amount);
}

export async function resetManual(tally: CompiledCounters, em: EntityManager, owner: unknown, name: unknown) {
  const value = await ManualValue.of(tally, em, owner, manualCounter(tally, name));
  // Inside a transaction this takes no savepoint, because those of overlapping calls would release each other.
  await (onPrimary(em).transaction ? value.reset(em) : inTransactionOrSavepoint(em, (within) => value.reset(within)));
}

export async function loadOwnerless(tally: CompiledCounters, em: EntityManager, names: unknown): Promise<RowData> {
  const counters = tally.countersNamed(names);
  const bases = storedCountersOf(counters);
  const reading = new StatementRunner(em);
  const site = await tally.inSchema(em, reading.schema);
  const cells = bases.map((one, i) => `${site.storedValueSql(one)}::text as c${i}`);
  const [row] = await reading.run(toSentSql(`select ${commaList(cells)} from ${site.readyGate(bases)}`));
  return valuesFromCells(counters, (one) => row[`c${bases.indexOf(one)}`]).read();
}
