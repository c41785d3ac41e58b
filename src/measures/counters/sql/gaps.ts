// A gap is the difference between a counter's stored value and its actual one. These `WITH` clauses find gaps and close
// them, for `up`, `repair`, `fill` and recounts. The caller appends the main statement, which can read `GAP_ROWS`.
import { quoteLiteral } from '../../../database/postgres/quoting.ts';
import { actualValues, type OwnerKeyFilter, valueNames } from './actual-values.ts';
import { type CounterPlan, columnNames, counterNamesArray, ledgerKey, type OwnerTable } from './plan.ts';
import {
  aliasNumbered,
  allEqual,
  allNotNull,
  columnOrCell,
  columnsAt,
  commaList,
  numberedNames,
  tableOrView,
} from './text.ts';

// A `WITH` query would hide a user's table of the same name, so these have our prefix. `from` items give them short
// aliases.
const [GAPS, UPDATED] = ['finder_cache_gap', 'finder_cache_updated'];
export const GAP_ROWS = `${GAPS} gap`;
/** The gaps that `closeColumnGaps` did close. A trigger on the owner can undo the update of the others. */
export const REPAIRED_ROWS = `(select * from ${UPDATED} where taken) mended`;

/**
 * Finds each owner that has a wrong column: its key is `k0...`, its stored values `s0...` and the actual ones `v0...`.
 */
export function columnGaps(
  plan: CounterPlan,
  slots: readonly number[],
  among?: OwnerKeyFilter,
  ...more: string[]
): string {
  const { table, key } = plan.owner as OwnerTable;
  const [own, stored] = [columnsAt('o', key), columnsAt('o', columnNames(plan, slots))];
  const actual = valueNames(slots, 'a.').map((value) => `coalesce(${value}, 0)`);
  const values = slots.flatMap((slot, i) => [`${stored[i]} as s${slot}`, `${actual[i]} as v${slot}`]);
  return `with ${GAPS} as materialized (select ${commaList(aliasNumbered(own, 'k'), values, more)} from ${tableOrView(table)} o
  left join (${actualValues(plan, slots, among)}) a
  on ${allEqual(own, numberedNames('a.u', key))} where row(${commaList(stored)}) is distinct from row(${commaList(actual)})${among ? ` and ${among(own)}` : ''})`;
}

/**
 * Finds the owners that have a wrong column, and updates them. An earlier statement must have locked the owners, so
 * that this one's snapshot has every row that they count.
 * With `unlocked`, it counts first, and then updates only the owners that nobody holds or has written since. Their
 * writers then need not wait for the counting.
 */
export function closeColumnGaps(
  plan: CounterPlan,
  slots: readonly number[],
  among?: OwnerKeyFilter,
  { unlocked = false } = {},
): string {
  const { table, key } = plan.owner as OwnerTable;
  const [own, names, wanted] = [columnsAt('o', key), columnNames(plan, slots), commaList(valueNames(slots, 'gap.'))];
  const [isOwn, narrowed] = [allEqual(own, numberedNames('gap.k', key)), among ? ` and ${among(own)}` : ''];
  const untouched = `(select gap.* from (select * from ${GAP_ROWS} order by k0) gap, ${tableOrView(table)} o
    where ${isOwn}${narrowed} and o.xmin = gap.seen for no key update of o skip locked) gap`;
  return `${columnGaps(plan, slots, among, ...(unlocked ? ['o.xmin as seen'] : []))},
  ${UPDATED} as (update ${tableOrView(table)} o set (${commaList(names.map(columnOrCell))}) = row(${wanted}) from ${unlocked ? untouched : GAP_ROWS} where ${isOwn}${unlocked ? '' : narrowed}
  returning gap.*, row(${commaList(columnsAt('o', names))}) = row(${wanted}) as taken)`;
}

/** Finds each wrong value in the ledger, as `k0... name, actual, stored`. */
export function ledgerGaps(
  plan: CounterPlan,
  ledger: string,
  slots: readonly number[],
  among?: OwnerKeyFilter,
): string {
  const key = ledgerKey(plan);
  const amounts = slots.map((slot) => `(${quoteLiteral(plan.slots[slot].name)}, d.v${slot})`);
  return `with ${GAPS} as (select ${commaList(key)}, name, sum(actual) as actual, sum(stored) as stored from (
    select ${commaList(key)}, name, 0 as actual, amount as stored from ${ledger} l
    where name = any(${counterNamesArray(plan, slots)})${among ? ` and ${among(ledgerKey(plan, 'l.'))}` : ''}
    union all select ${commaList(numberedNames('d.u', key))}, x.name, coalesce(x.amount, 0), 0
    from (${actualValues(plan, slots, among)}) d, lateral (values ${commaList(amounts)}) x(name, amount)
  ) c group by ${commaList(key)}, name having sum(actual) <> sum(stored))`;
}

/**
 * Goes after `ledgerGaps`, and inserts each difference. That commutes with other writers' amounts, so it need not lock
 * them out. Where the test `settled` holds, the new row is the value's head, and says that the value was reported.
 */
export const closeLedgerGaps = (plan: CounterPlan, ledger: string, settled = 'false') =>
  `, finder_cache_added as (insert into ${ledger} select ${commaList(ledgerKey(plan))}, name, actual - stored, true,
  case when ${settled} then actual end from ${GAP_ROWS})`;

/**
 * Goes after `closeLedgerGaps`, and moves `settled` by the same difference, so that `settle` does not report it. Each
 * value must have its head row already.
 */
export const markGapsSettled = (plan: CounterPlan, ledger: string) =>
  `, finder_cache_settled as (update ${ledger} l set settled = settled + actual - stored from ${GAP_ROWS}
  where ${allEqual([...ledgerKey(plan, 'l.'), 'l.name'], [...ledgerKey(plan, 'gap.'), 'gap.name'])} and settled is not null)`;

/** An SQL test that these columns hold a key which no owner has. */
export const hasNoOwner = ({ table, key }: OwnerTable, columns: readonly string[]) =>
  `${allNotNull(columns)} and not exists (select from ${tableOrView(table)} o where ${allEqual(columnsAt('o', key), columns)})`;
