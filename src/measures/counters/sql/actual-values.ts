// What a counter should be, read from the rows themselves.
import { type ChainLevel, type CounterChain, type CounterPlan, chainSlots, chainsFor, ROW } from './plan.ts';
import {
  aliasNumbered,
  allEqual,
  allNotNull,
  columnsAt,
  commaList,
  expressionAt,
  numberedNames,
  tableOrView,
} from './text.ts';

/** Each counter's column in the statements here. */
export const valueNames = (slots: readonly number[], alias = '') => slots.map((slot) => `${alias}v${slot}`);

const levelRows = ({ table, test }: ChainLevel) =>
  `${tableOrView(table)} ${ROW}${test ? ` where ${expressionAt(ROW, test)}` : ''}`;

/** A middle level's rows, as `u0... d0...`. */
export function levelLinks(level: ChainLevel, { distinct = level.repeats } = {}): string {
  const columns = commaList(
    aliasNumbered(columnsAt(ROW, level.up), 'u'),
    aliasNumbered(columnsAt(ROW, level.down), 'd'),
  );
  return `select ${distinct ? 'distinct ' : ''}${columns} from ${levelRows(level)}`;
}

/** What is counted from one level down, as `u0... v0...` with that level's `up`. `byKey` looks up each row's own. */
export function countedRowsFrom(chain: CounterChain, at: number, byKey = false): string {
  const level = chain.levels[at];
  if (at === chain.levels.length - 1) {
    const values = chain.amounts.map(({ slot, value }) => `${expressionAt(ROW, value)} as v${slot}`);
    return `select ${commaList(aliasNumbered(columnsAt(ROW, level.up), 'u'), values)} from ${levelRows(level)}`;
  }
  const columns = commaList(numberedNames('a.u', level.up), valueNames(chainSlots(chain), 'b.'));
  const below = `(${countedRowsFrom(chain, at + 1, byKey)}) b`;
  const on = allEqual(numberedNames('a.d', level.down), numberedNames('b.u', level.down));
  const joined = byKey ? `, lateral (select * from ${below} where ${on} offset 0) b` : ` join ${below} on ${on}`;
  return `select ${columns} from (${levelLinks(level)}) a${joined}`;
}

/** Makes a test of the owner's key. */
export type OwnerKeyFilter = (key: readonly string[]) => string;

/** All that adds to these counters, as `u0... v0...` with the owner's key. */
export function countedRowsSql(
  plan: CounterPlan,
  slots: readonly number[],
  among: OwnerKeyFilter = allNotNull,
  byKey = false,
): string {
  const branches = chainsFor(plan, slots).map((chain) => {
    const key = numberedNames('r.u', chain.levels[0].up);
    const values = slots.map((slot) => `${chainSlots(chain).includes(slot) ? `r.v${slot}` : 'null::int'} as v${slot}`);
    return `select ${commaList(key, values)} from (${countedRowsFrom(chain, 0, byKey)}) r where ${among(key)}`;
  });
  return branches.join(' union all ');
}

/** One row for each key that has any. */
export function actualValues(
  plan: CounterPlan,
  slots: readonly number[],
  among?: OwnerKeyFilter,
  byKey = false,
): string {
  const key = numberedNames('u', plan.owner?.key ?? []);
  const sums = valueNames(slots).map((name) => `sum(${name}) as ${name}`);
  return `select ${commaList(key, sums)} from (${countedRowsSql(plan, slots, among, byKey)}) c group by ${commaList(key)}`;
}

/** Adding and subtracting could never take one out again. */
export const raiseIfNaN = (test: string) =>
  `if ${test} then raise numeric_value_out_of_range using message = 'A counter cannot add up NaN or infinity. Store null or a number.'; end if;`;
