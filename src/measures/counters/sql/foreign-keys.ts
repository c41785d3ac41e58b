// Tests for foreign keys, and the simpler plan that they allow. The tests are SQL, as only the database knows which
// exist.
import type { TableName } from '../../../base/sql-types.ts';
import { quoteIdentifier, quoteLiteral } from '../../../database/postgres/quoting.ts';
import { type ChainLevel, type CounterChain, type CounterPlan, ROW } from './plan.ts';
import { allNotNull, commaList } from './text.ts';

export type TableColumns = readonly [table: TableName, columns: readonly string[]];

/**
 * An SQL test that a validated foreign key leads from `from` to `to`. With `immediate`, it must not be deferrable.
 * `oid` writes the SQL for a table's oid.
 */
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

/** Whether the chain only counts the rows that the level before refers to, with no condition on them. */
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

interface ShortenedPlan {
  readonly plan: CounterPlan;
  /** An SQL test for the foreign keys without which the shortened plan would count wrongly. */
  foreignKeysExist(oid: (table: TableName) => string): string;
}

/**
 * Drops the last level of each chain that only counts the items of a many-to-many. If a foreign key guarantees that
 * each item exists, counting the pivot's rows is enough. The items' table then needs no triggers, and writers of the
 * pivot need no lock on an item. Returns undefined if no chain can be shortened.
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
