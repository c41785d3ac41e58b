import { joinSql, type SqlFragment } from '../../base/sql-fragment.ts';
import { quoteIdentifier, quoteLiteral, quoteTableName } from '../../database/postgres/quoting.ts';
import { type OwnerKeys, primaryKeyFrom } from '../owner-keys.ts';
import { MeasureValues } from '../values.ts';
import type { ResolvedCounter } from './resolved-counter.ts';
import { DefinitionNames } from './sql/names.ts';
import type { CounterPlan } from './sql/plan.ts';
import { ACCEPT_UNFILLED, readyCallSql } from './sql/ready.ts';
import { toSentSql } from './sql/text.ts';

/** A definition's triggers and tables in one schema, as statements speak of them. The owner's alias is `o`. */
export class SchemaCounters {
  /** The stored counters, by their place in the plan. */
  readonly slots: readonly ResolvedCounter[];
  readonly owners: OwnerKeys | undefined;
  readonly plan: CounterPlan;
  readonly names: DefinitionNames;
  /** Empty where there is no owner, as is the key. */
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
   * A `from` item that has one row, or fails unless these counters, or else all, are in place and filled. It names a
   * table first, so that a statement waits for a running `up` before it looks up the functions that `up` replaces.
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

  storedValueSql({ name, column }: ResolvedCounter): string {
    if (column) return `o.${quoteIdentifier(column.prop.fieldNames[0])}`;
    return `${this.names.objectName('total')}(${[quoteLiteral(name), ...this.ownerKey].join(', ')})`;
  }

  /** The key as text, `t0...`, which later statements give back as it is, and for `ownerOf`, `p0...`. */
  selectKey(key: readonly string[]): SqlFragment[] {
    const { keyTypes: quantities = [] } = this.owners ?? {};
    return key.map((column, i) =>
      joinSql(
        [toSentSql(`${column}::text as t${i},`), quantities[i].selectSql(toSentSql(column)), toSentSql(`as p${i}`)],
        ' ',
      ),
    );
  }

  /** The key as MikroORM takes it. */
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

/** A number that SQL gave as text, in the counter's own type. */
export function parseCounterValue(counter: ResolvedCounter, text: unknown): unknown {
  return text === null ? null : new MeasureValues([{ ...counter, default: undefined }], [[text]]).read()[counter.name];
}
