// What a counter should be, read from the rows themselves.
import { qualified } from '../postgres/text.ts';
import { type Chain, type Level, type Plan, ROW, slotsOf } from './plan.ts';
import { aliased, columnsAt, equal, filled, list, numbered } from './text.ts';

/** Each counter's column in the statements here. */
export const valueNames = (slots: readonly number[], alias = '') => slots.map((slot) => `${alias}v${slot}`);

export const sums = (slots: readonly number[]) => valueNames(slots).map((name) => `sum(${name}) as ${name}`);

export const anyChange = (slots: readonly number[]) =>
  valueNames(slots)
    .map((name) => `sum(${name}) <> 0`)
    .join(' or ');

/** A middle level's rows, as `u0... d0...`. */
export function linksOf({ table, up, down, test, repeats }: Level, { distinct = repeats } = {}): string {
  const columns = list(aliased(columnsAt(ROW, up), 'u'), aliased(columnsAt(ROW, down), 'd'));
  return `select ${distinct ? 'distinct ' : ''}${columns} from ${qualified(table)} ${ROW}${test ? ` where ${test}` : ''}`;
}

/** The last level's rows, or those of `source`, as `u0... v0...`. */
export function amountsOf({ levels, amounts }: Chain, source?: string): string {
  const { table, up, test } = levels[levels.length - 1];
  const values = amounts.map(({ slot, value }) => `${value} as v${slot}`);
  const from = `${source ?? qualified(table)} ${ROW}${test ? ` where ${test}` : ''}`;
  return `select ${list(aliased(columnsAt(ROW, up), 'u'), values)} from ${from}`;
}

/** What is counted from one level down, as `u0... v0...` with that level's `up`. */
export function rowsFrom(chain: Chain, at: number): string {
  const level = chain.levels[at];
  if (at === chain.levels.length - 1) return amountsOf(chain);
  const columns = list(numbered('a.u', level.up), valueNames(slotsOf(chain), 'b.'));
  const on = equal(numbered('a.d', level.down), numbered('b.u', level.down));
  return `select ${columns} from (${linksOf(level)}) a join (${rowsFrom(chain, at + 1)}) b on ${on}`;
}

const chainsFor = ({ chains }: Plan, slots: readonly number[]) =>
  chains.filter((chain) => slotsOf(chain).some((slot) => slots.includes(slot)));

/** All that adds to these counters, as `u0... v0...` with the owner's key. `among` makes a test of that key. */
export function countedRows(plan: Plan, slots: readonly number[], among = filled): string {
  const branches = chainsFor(plan, slots).map((chain) => {
    const key = numbered('r.u', chain.levels[0].up);
    const values = slots.map((slot) => `${slotsOf(chain).includes(slot) ? `r.v${slot}` : 'null::int'} as v${slot}`);
    return `select ${list(key, values)} from (${rowsFrom(chain, 0)}) r where ${among(key)}`;
  });
  return branches.join(' union all ');
}

/** One row for each key that has any. */
export function actualValues(plan: Plan, slots: readonly number[], among?: (key: readonly string[]) => string): string {
  const key = numbered('u', plan.owner?.key ?? []);
  return `select ${list(key, sums(slots))} from (${countedRows(plan, slots, among)}) c group by ${list(key)}`;
}

export const isNoNumber = (value: string) => `${value} - ${value} <> 0`;

/** Adding and subtracting could never take one out again. */
export const refuseNaN = (test: string) =>
  `if ${test} then raise numeric_value_out_of_range using message = 'A counter cannot add up NaN or infinity. Store null or a number.'; end if;`;
