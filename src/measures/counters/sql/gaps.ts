// Statements that find stored values that are wrong, as `GAP`, and put them right.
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

// These would hide a table of the same name, so they have our prefix. Each gives its query a short alias.
const [GAPS, UPDATED] = ['finder_cache_gap', 'finder_cache_updated'];
export const GAP_ROWS = `${GAPS} gap`;
export const REPAIRED_ROWS = `(select * from ${UPDATED} where taken) mended`;

/** Each owner with a wrong column: its key `k0...`, what it has `s0...`, and what it should `v0...`. */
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
 * `MENDED` has the gaps that closed: a trigger of the owner's can undo an update. The owners must have been locked by
 * an earlier statement, so that this one's snapshot has all that they count. With `unlocked`, it counts first, and then
 * takes only those that nobody has written since, or holds. Their writers do not wait for the counting.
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

/** Each wrong value, as `k0... name, actual, stored`. */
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

/** Follows `ledgerGaps`. Other writers' amounts commute with what it adds, so it needs no lock of theirs. */
export const closeLedgerGaps = (plan: CounterPlan, ledger: string, settled = 'false') =>
  `, finder_cache_added as (insert into ${ledger} select ${commaList(ledgerKey(plan))}, name, actual - stored, true,
  case when ${settled} then actual end from ${GAP_ROWS})`;

/** Follows `closingGaps`, so that `settle` does not report what it adds. The values must have their heads. */
export const markGapsSettled = (plan: CounterPlan, ledger: string) =>
  `, finder_cache_settled as (update ${ledger} l set settled = settled + actual - stored from ${GAP_ROWS}
  where ${allEqual([...ledgerKey(plan, 'l.'), 'l.name'], [...ledgerKey(plan, 'gap.'), 'gap.name'])} and settled is not null)`;

export const hasNoOwner = ({ table, key }: OwnerTable, columns: readonly string[]) =>
  `${allNotNull(columns)} and not exists (select from ${tableOrView(table)} o where ${allEqual(columnsAt('o', key), columns)})`;
