import { joined, type Sql } from '../../base/sql-text.ts';
import { identifier, literal, qualified } from '../../database/postgres/text.ts';
import { keyFrom, type Owners } from '../owners.ts';
import { Values } from '../values.ts';
import type { Counter } from './counter.ts';
import { Names } from './sql/names.ts';
import type { Plan } from './sql/plan.ts';
import { FILLING, isReady } from './sql/ready.ts';
import { toSql } from './sql/text.ts';

/** A definition's triggers and tables in one schema, as statements speak of them. The owner's alias is `o`. */
export class Site {
  /** The stored counters, by their place in the plan. */
  readonly slots: readonly Counter[];
  readonly owners: Owners | undefined;
  readonly plan: Plan;
  readonly names: Names;
  /** Empty where there is no owner, as is the key. */
  readonly table: string;
  readonly key: readonly string[];

  constructor(plan: Plan, owners: Owners | undefined, slots: readonly Counter[]) {
    this.owners = owners;
    this.slots = slots;
    this.plan = plan;
    this.names = new Names(plan);
    this.table = plan.owner ? `${qualified(plan.owner.table)} o` : '';
    this.key = plan.owner?.key.map((name) => `o.${identifier(name)}`) ?? [];
  }

  /**
   * A `from` item that has one row, or fails unless these counters, or else all, are in place and filled. It names a
   * table first, so that a statement waits for a running `up` before it looks up the functions that `up` replaces.
   */
  gate(counters: readonly Counter[], { filling = false } = {}): string {
    const slots = this.slotsOf(counters.length > 0 ? counters : this.slots);
    const signatures = [...slots.map((slot) => this.plan.slots[slot].signature), ...(filling ? [FILLING] : [])];
    const ready = isReady(this.plan, this.names, signatures);
    return `(select from (select) t left join ${this.table || this.names.ledger} on false where ${ready}) fc_gate`;
  }

  slotsOf(counters: readonly Counter[]): number[] {
    return counters.map((one) => this.slots.indexOf(one));
  }

  named(name: unknown): Counter {
    return this.slots.find((one) => one.name === name) as Counter;
  }

  stored({ name, column }: Counter): string {
    if (column) return `o.${identifier(column.prop.fieldNames[0])}`;
    return `${this.names.of('total')}(${[literal(name), ...this.key].join(', ')})`;
  }

  /** The key as text, `t0...`, which later statements give back as it is, and for `ownerOf`, `p0...`. */
  selectKey(key: readonly string[]): Sql[] {
    const { quantities = [] } = this.owners ?? {};
    return key.map((column, i) =>
      joined([toSql(`${column}::text as t${i},`), quantities[i].selected(toSql(column)), toSql(`as p${i}`)], ' '),
    );
  }

  /** The key as MikroORM takes it. */
  ownerOf(row: Record<string, unknown>): unknown {
    const { owners } = this;
    return owners && keyFrom(owners.meta, owners.quantities.map((one, i) => one.read(row[`p${i}`])).values());
  }

  literalsOf(row: Record<string, unknown>): string[] {
    return this.key.map((_, i) => literal(row[`t${i}`] as string));
  }

  tupleOf(row: Record<string, unknown>): string {
    return `(${this.literalsOf(row).join(', ')})`;
  }
}

/** A number that SQL gave as text, in the counter's own type. */
export function numberOf(counter: Counter, text: unknown): unknown {
  return text === null ? null : new Values([{ ...counter, default: undefined }], [[text]]).read()[counter.name];
}
