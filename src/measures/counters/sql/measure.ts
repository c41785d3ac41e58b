// What a counter should be, read from the rows themselves.
import { type Chain, chainsFor, type Level, type Plan, ROW, slotsOf } from './plan.ts';
import { aliased, columnsAt, equal, expressionAt, filled, list, numbered, tableSql } from './text.ts';

/** Each counter's column in the statements here. */
export const valueNames = (slots: readonly number[], alias = '') => slots.map((slot) => `${alias}v${slot}`);

const rowsOf = ({ table, test }: Level) =>
  `${tableSql(table)} ${ROW}${test ? ` where ${expressionAt(ROW, test)}` : ''}`;

/** A middle level's rows, as `u0... d0...`. */
export function linksOf(level: Level, { distinct = level.repeats } = {}): string {
  const columns = list(aliased(columnsAt(ROW, level.up), 'u'), aliased(columnsAt(ROW, level.down), 'd'));
  return `select ${distinct ? 'distinct ' : ''}${columns} from ${rowsOf(level)}`;
}

/** What is counted from one level down, as `u0... v0...` with that level's `up`. `byKey` looks up each row's own. */
export function rowsFrom(chain: Chain, at: number, byKey = false): string {
  const level = chain.levels[at];
  if (at === chain.levels.length - 1) {
    const values = chain.amounts.map(({ slot, value }) => `${expressionAt(ROW, value)} as v${slot}`);
    return `select ${list(aliased(columnsAt(ROW, level.up), 'u'), values)} from ${rowsOf(level)}`;
  }
  const columns = list(numbered('a.u', level.up), valueNames(slotsOf(chain), 'b.'));
  const below = `(${rowsFrom(chain, at + 1, byKey)}) b`;
  const on = equal(numbered('a.d', level.down), numbered('b.u', level.down));
  const joined = byKey ? `, lateral (select * from ${below} where ${on} offset 0) b` : ` join ${below} on ${on}`;
  return `select ${columns} from (${linksOf(level)}) a${joined}`;
}

/** Makes a test of the owner's key. */
export type Among = (key: readonly string[]) => string;

/** All that adds to these counters, as `u0... v0...` with the owner's key. */
export function countedRows(plan: Plan, slots: readonly number[], among: Among = filled, byKey = false): string {
  const branches = chainsFor(plan, slots).map((chain) => {
    const key = numbered('r.u', chain.levels[0].up);
    const values = slots.map((slot) => `${slotsOf(chain).includes(slot) ? `r.v${slot}` : 'null::int'} as v${slot}`);
    return `select ${list(key, values)} from (${rowsFrom(chain, 0, byKey)}) r where ${among(key)}`;
  });
  return branches.join(' union all ');
}

/** One row for each key that has any. */
export function actualValues(plan: Plan, slots: readonly number[], among?: Among, byKey = false): string {
  const key = numbered('u', plan.owner?.key ?? []);
  const sums = valueNames(slots).map((name) => `sum(${name}) as ${name}`);
  return `select ${list(key, sums)} from (${countedRows(plan, slots, among, byKey)}) c group by ${list(key)}`;
}

/** Adding and subtracting could never take one out again. */
export const refuseNaN = (test: string) =>
  `if ${test} then raise numeric_value_out_of_range using message = 'A counter cannot add up NaN or infinity. Store null or a number.'; end if;`;
