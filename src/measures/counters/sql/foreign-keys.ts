// The work that a foreign key saves.
import type { TableName } from '../../../base/sql-types.ts';
import { quoteIdentifier, quoteLiteral } from '../../../database/postgres/quoting.ts';
import { type ChainLevel, type CounterChain, type CounterPlan, ROW } from './plan.ts';
import { allNotNull, commaList } from './text.ts';

export type TableColumns = readonly [table: TableName, columns: readonly string[]];

/** Tests that each row of one side has its row on the other. `oid` gives a table's. */
export function hasForeignKey(
  from: TableColumns,
  to: TableColumns,
  oid: (table: TableName) => string,
  { immediate = true } = {},
) {
  const names = ([, columns]: TableColumns) => columns.map(() => '%I').join(', ');
  const text = `format('FOREIGN KEY (${names(from)}) REFERENCES %s(${names(to)})', ${commaList(from[1].map(quoteLiteral), oid(to[0]), to[1].map(quoteLiteral))})`;
  return `exists (select from pg_constraint where conrelid = ${oid(from[0])} and contype = 'f' and convalidated${immediate ? ' and not condeferrable' : ''}
  and pg_get_constraintdef(oid) ^@ ${text})`;
}

function isShortenable({ levels, amounts }: CounterChain): boolean {
  const [before, last] = levels.slice(-2);
  return !!last && before.refers && !before.repeats && !last.test && amounts.every(({ value }) => value === '1');
}

function shortenChain(chain: CounterChain): CounterChain {
  const before = chain.levels.at(-2) as ChainLevel;
  const value = `case when ${allNotNull(before.down.map((column) => `${ROW}.${quoteIdentifier(column)}`))} then 1 end`;
  return {
    ...chain,
    levels: [...chain.levels.slice(0, -2), { ...before, down: [], refers: false }],
    amounts: chain.amounts.map(({ slot }) => ({ slot, value })),
  };
}

export interface ShortenedPlan {
  readonly plan: CounterPlan;
  /** Tests the foreign keys without which it would be wrong. */
  foreignKeysExist(oid: (table: TableName) => string): string;
}

/**
 * To count the items of a many-to-many it is enough to count the pairs, if each item is known to be there. The items'
 * table then needs no triggers, and writers of pairs no lock on an item. Undefined if there is nothing to leave out.
 */
export function shortenPlan(plan: CounterPlan): ShortenedPlan | undefined {
  const ends = plan.chains.filter(isShortenable).map(({ levels }) => levels.slice(-2));
  if (ends.length === 0) return undefined;
  return {
    plan: { ...plan, chains: plan.chains.map((chain) => (isShortenable(chain) ? shortenChain(chain) : chain)) },
    foreignKeysExist: (oid) =>
      ends
        .map(([pair, item]) => hasForeignKey([pair.table, pair.down], [item.table, item.up], oid, { immediate: false }))
        .join(' and '),
  };
}
