// The work that a foreign key saves.
import type { TableName } from '../../../base/sql.ts';
import { identifier, literal } from '../../../database/postgres/text.ts';
import { type Chain, type Level, type Plan, ROW } from './plan.ts';
import { filled, list } from './text.ts';

export type Side = readonly [table: TableName, columns: readonly string[]];

/** Tests that each row of one side has its row on the other. `oid` gives a table's. */
export function hasForeignKey(from: Side, to: Side, oid: (table: TableName) => string, { immediate = true } = {}) {
  const names = ([, columns]: Side) => columns.map(() => '%I').join(', ');
  const text = `format('FOREIGN KEY (${names(from)}) REFERENCES %s(${names(to)})', ${list(from[1].map(literal), oid(to[0]), to[1].map(literal))})`;
  return `exists (select from pg_constraint where conrelid = ${oid(from[0])} and contype = 'f' and convalidated${immediate ? ' and not condeferrable' : ''}
  and pg_get_constraintdef(oid) ^@ ${text})`;
}

function isShortenable({ levels, amounts }: Chain): boolean {
  const [before, last] = levels.slice(-2);
  return !!last && before.refers && !before.repeats && !last.test && amounts.every(({ value }) => value === '1');
}

function shorten(chain: Chain): Chain {
  const before = chain.levels.at(-2) as Level;
  const value = `case when ${filled(before.down.map((column) => `${ROW}.${identifier(column)}`))} then 1 end`;
  return {
    ...chain,
    levels: [...chain.levels.slice(0, -2), { ...before, down: [], refers: false }],
    amounts: chain.amounts.map(({ slot }) => ({ slot, value })),
  };
}

export interface Shortened {
  readonly plan: Plan;
  /** Tests the foreign keys without which it would be wrong. */
  relied(oid: (table: TableName) => string): string;
}

/**
 * To count the items of a many-to-many it is enough to count the pairs, if each item is known to be there. The items'
 * table then needs no triggers, and writers of pairs no lock on an item. Undefined if there is nothing to leave out.
 */
export function shortened(plan: Plan): Shortened | undefined {
  const ends = plan.chains.filter(isShortenable).map(({ levels }) => levels.slice(-2));
  if (ends.length === 0) return undefined;
  return {
    plan: { ...plan, chains: plan.chains.map((chain) => (isShortenable(chain) ? shorten(chain) : chain)) },
    relied: (oid) =>
      ends
        .map(([pair, item]) => hasForeignKey([pair.table, pair.down], [item.table, item.up], oid, { immediate: false }))
        .join(' and '),
  };
}
