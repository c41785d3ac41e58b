// To count the items of a many-to-many it is enough to count the pairs, if a foreign key says that each item is there.
// The items' table then needs no triggers, and writers of pairs need no lock on an item.
import { oidOf } from '../postgres/text.ts';
import { type Chain, type Level, type Plan, ROW } from './plan.ts';
import { columnsAt, filled, textArray } from './text.ts';

function isShortenable({ levels, amounts }: Chain): boolean {
  const [before, last] = levels.slice(-2);
  return !!last && before.refers && !before.repeats && !last.test && amounts.every(({ value }) => value === '1');
}

function shorten({ levels, amounts }: Chain): Chain {
  const before = levels.at(-2) as Level;
  const value = `case when ${filled(columnsAt(ROW, before.down))} then 1 end`;
  return {
    levels: [...levels.slice(0, -2), { ...before, down: [], refers: false }],
    amounts: amounts.map(({ slot }) => ({ slot, value })),
  };
}

function foreignKey({ levels }: Chain): string {
  const [before, last] = levels.slice(-2);
  const numbers = (table: string, columns: readonly string[]) =>
    `array(select attnum from unnest(${textArray(columns)}) with ordinality c(name, i)
      join pg_attribute on attrelid = ${table} and attname = c.name::name order by i)`;
  return `exists (select from pg_constraint where conrelid = ${oidOf(before.table)} and confrelid = ${oidOf(last.table)}
    and convalidated and conkey = ${numbers('conrelid', before.down)} and confkey = ${numbers('confrelid', last.up)})`;
}

/** With the test, in SQL, of the foreign keys that it relies on. Undefined if there is nothing to leave out. */
export function shortened(plan: Plan): { plan: Plan; relied: string } | undefined {
  const relied = plan.chains.filter(isShortenable).map(foreignKey).join(' and ');
  const chains = plan.chains.map((chain) => (isShortenable(chain) ? shorten(chain) : chain));
  return relied ? { plan: { ...plan, chains }, relied } : undefined;
}
