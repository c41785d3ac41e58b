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

function manualCounter(compiled: CompiledCounters, name: unknown): ResolvedCounter {
  const [counter] = compiled.countersNamed([name]);
  if (counter?.kind === 'manual') return counter;
  const { subject } = counter ?? compiled.counters[0];
  const remedy = 'Write the rows that it counts, or name a counter that is { manual: true }';
  throw subject.error('INVALID_ARGUMENT', `is not manual. ${remedy}.`, name);
}

/** Writes one owner's value of one manual counter, by inserting rows into the ledger. */
class ManualValue {
  readonly #installed: SchemaCounters;
  readonly #counter: ResolvedCounter;
  readonly #owner: unknown;
  /** A `from` clause that checks that the counter is ready, and has a row only if the owner exists. */
  readonly #from: SqlFragment;

  private constructor(installed: SchemaCounters, counter: ResolvedCounter, owner: unknown) {
    const { owners } = installed;
    const values = owners?.keyOf(owner).values;
    const test =
      owners && values ? pairwiseEqual(installed.ownerKey.map(toSentSql), owners.literals(values)) : sql`false`;
    this.#installed = installed;
    this.#counter = counter;
    this.#owner = owner;
    this.#from = sentSql`${installed.readyGate([counter])}${owners ? sentSql`, ${installed.ownerTable} where ${test}` : ''}`;
  }

  static async of(
    compiled: CompiledCounters,
    em: EntityManager,
    owner: unknown,
    counter: ResolvedCounter,
  ): Promise<ManualValue> {
    const { owners } = compiled;
    const runner = new StatementRunner(em, { schema: em.schema ?? owners?.schemaOf(owner) });
    await runner.flush(owners ? [owners.meta] : []);
    return new ManualValue(await compiled.inSchema(em, runner.schema), counter, owner);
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
      `${onHeadConflict(this.#installed.plan)} do update set folded = true`,
    );
    await this.add(em, toSentSql(`-${this.#installed.storedValueSql(this.#counter)}`));
  }

  async #insert(em: EntityManager, columns: string, values: SqlFragment, conflict = ''): Promise<void> {
    const { names, plan, ownerKey, owners } = this.#installed;
    const head = `insert into ${names.ledger} (${commaList(ledgerKey(plan), 'name', columns)}) select ${commaList(ownerKey, quoteLiteral(this.#counter.name))},`;
    const added = await onPrimary(em).run(sentSql`${head} ${values} from ${this.#from} ${conflict} returning 1`);
    if (added.length > 0) return;
    const entity = owners?.meta.className;
    const value = owners?.keyOf(this.#owner).values?.join(', ') ?? this.#owner;
    const message = `There is no owner ${showValue(value)} for the counter ${showValue(this.#counter.name)}. Flush it first.`;
    throw codedTypeError('INVALID_KEY', message, { entity, value: this.#owner });
  }
}

export async function incrementManual(
  compiled: CompiledCounters,
  em: EntityManager,
  owner: unknown,
  name: unknown,
  by: unknown = 1,
) {
  const counter = manualCounter(compiled, name);
  const amount = numberLiteral(by);
  if (!amount)
    throw counter.subject.error('INVALID_ARGUMENT', `cannot grow by ${showValue(by)}. Give a finite number.`, by);
  await (await ManualValue.of(compiled, em, owner, counter)).add(em, amount);
}

export async function resetManual(compiled: CompiledCounters, em: EntityManager, owner: unknown, name: unknown) {
  const value = await ManualValue.of(compiled, em, owner, manualCounter(compiled, name));
  // Inside a transaction this takes no savepoint, because those of overlapping calls would release each other.
  await (onPrimary(em).transaction ? value.reset(em) : inTransactionOrSavepoint(em, (within) => value.reset(within)));
}

export async function loadOwnerless(compiled: CompiledCounters, em: EntityManager, names: unknown): Promise<RowData> {
  const counters = compiled.countersNamed(names);
  const stored = storedCountersOf(counters);
  const runner = new StatementRunner(em);
  const installed = await compiled.inSchema(em, runner.schema);
  const cells = stored.map((one, i) => `${installed.storedValueSql(one)}::text as c${i}`);
  const [row] = await runner.run(toSentSql(`select ${commaList(cells)} from ${installed.readyGate(stored)}`));
  return valuesFromCells(counters, (one) => row[`c${stored.indexOf(one)}`]).read();
}
