// Queries that compute what counters should be from the counted rows themselves. Their columns are `u0...` for the key
// that leads up, `d0...` for the key that leads down, and `v` with a slot's number for that counter's amount.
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

export const valueNames = (slots: readonly number[], alias = '') => slots.map((slot) => `${alias}v${slot}`);

const levelRows = ({ table, test }: ChainLevel) =>
  `${tableOrView(table)} ${ROW}${test ? ` where ${expressionAt(ROW, test)}` : ''}`;

/** A query for the rows of a middle level that meet its condition, as `u0... d0...`. */
export function levelLinks(level: ChainLevel, { distinct = level.repeats } = {}): string {
  const columns = commaList(
    aliasNumbered(columnsAt(ROW, level.up), 'u'),
    aliasNumbered(columnsAt(ROW, level.down), 'd'),
  );
  return `select ${distinct ? 'distinct ' : ''}${columns} from ${levelRows(level)}`;
}

/**
 * A query for the counted rows below the level `at`, as `u0... v0...` with that level's `up` as their key. `byKey`
 * forces a lookup for each middle row, where the planner might otherwise scan the whole table below.
 */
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

/** Writes an SQL condition that chooses owners, given the expressions that hold the owner's key. */
export type OwnerKeyFilter = (key: readonly string[]) => string;

/** A query for every row that adds to these counters, over all chains, as `u0... v0...` with the owner's key. */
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

/** A query for the counters' totals, with one row for each owner's key that has any counted row. */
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

/** PL/pgSQL that fails if `test` finds NaN or infinity. No later delta could take such a value out of a total again. */
export const raiseIfNaN = (test: string) =>
  `if ${test} then raise numeric_value_out_of_range using message = 'A counter cannot add up NaN or infinity. Store null or a number.'; end if;`;
