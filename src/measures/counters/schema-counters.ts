import type { SqlFragment } from '../../base/sql-fragment.ts';
import { quoteIdentifier, quoteLiteral, quoteTableName } from '../../database/postgres/quoting.ts';
import { type OwnerKeys, primaryKeyFrom } from '../owner-keys.ts';
import { MeasureValues } from '../values.ts';
import type { ResolvedCounter } from './resolved-counter.ts';
import { DefinitionNames } from './sql/names.ts';
import type { CounterPlan } from './sql/plan.ts';
import { ACCEPT_UNFILLED, readyCallSql } from './sql/ready.ts';
import { sentSql, toSentSql } from './sql/text.ts';

/**
 * One definition in one schema: its plan, and the pieces of SQL with which this process reads and writes its counters.
 * In all of them the owner's table has the alias `o`.
 */
export class SchemaCounters {
  /** The stored counters, in the order of the plan's slots. */
  readonly slots: readonly ResolvedCounter[];
  readonly owners: OwnerKeys | undefined;
  readonly plan: CounterPlan;
  readonly names: DefinitionNames;
  /** The owner's table as a `from` item. Empty if there is no owner, as is `ownerKey`. */
  readonly ownerTable: string;
  readonly ownerKey: readonly string[];

  constructor(plan: CounterPlan, owners: OwnerKeys | undefined, slots: readonly ResolvedCounter[]) {
    this.owners = owners;
    this.slots = slots;
    this.plan = plan;
    this.names = new DefinitionNames(plan);
    this.ownerTable = plan.owner ? `${quoteTableName(plan.owner.table)} o` : '';
    this.ownerKey = plan.owner?.key.map((name) => `o.${quoteIdentifier(name)}`) ?? [];
  }

  /**
   * A `from` item of one row, which fails the statement unless these counters are installed and filled. An empty list
   * means all counters. It names a table first, so that the statement waits for a running `up` before it looks up the
   * functions that `up` replaces.
   */
  readyGate(counters: readonly ResolvedCounter[], { filling = false } = {}): string {
    const slots = this.slotsOf(counters.length > 0 ? counters : this.slots);
    const signatures = [...slots.map((slot) => this.plan.slots[slot].signature), ...(filling ? [ACCEPT_UNFILLED] : [])];
    const ready = readyCallSql(this.plan, this.names, signatures);
    return `(select from (select) t left join ${this.ownerTable || this.names.ledger} on false where ${ready}) fc_gate`;
  }

  slotsOf(counters: readonly ResolvedCounter[]): number[] {
    return counters.map((one) => this.slots.indexOf(one));
  }

  counterNamed(name: unknown): ResolvedCounter {
    return this.slots.find((one) => one.name === name) as ResolvedCounter;
  }

  /** The SQL for the stored value of the owner `o`: its column, or its total in the ledger. */
  storedValueSql({ name, column }: ResolvedCounter): string {
    if (column) return `o.${quoteIdentifier(column.prop.fieldNames[0])}`;
    return `${this.names.objectName('total')}(${[quoteLiteral(name), ...this.ownerKey].join(', ')})`;
  }

  /**
   * Select-list items for an owner's key, in two forms. `t0...` is text, which later statements can send back exactly.
   * `p0...` is for `ownerOf`.
   */
  selectKey(key: readonly string[]): SqlFragment[] {
    const { keyTypes = [] } = this.owners ?? {};
    return key.map(
      (column, i) => sentSql`${column}::text as t${i}, ${keyTypes[i].selectSql(toSentSql(column))} as p${i}`,
    );
  }

  /** The owner's primary key as MikroORM takes it, from a row that has the columns of `selectKey`. */
  ownerOf(row: Record<string, unknown>): unknown {
    const { owners } = this;
    return owners && primaryKeyFrom(owners.meta, owners.keyTypes.map((one, i) => one.read(row[`p${i}`])).values());
  }

  keyLiteralsOf(row: Record<string, unknown>): string[] {
    return this.ownerKey.map((_, i) => quoteLiteral(row[`t${i}`] as string));
  }

  keyTupleOf(row: Record<string, unknown>): string {
    return `(${this.keyLiteralsOf(row).join(', ')})`;
  }
}

/**
 * Converts a number that the database gave as text to the counter's own type. Null stays null, whatever the default.
 */
export function parseCounterValue(counter: ResolvedCounter, text: unknown): unknown {
  return text === null ? null : new MeasureValues([{ ...counter, default: undefined }], [[text]]).read()[counter.name];
}
