// Statements that find stored values that are wrong, as `GAP`, and put them right.
import { literal } from '../../../database/postgres/text.ts';
import { type Among, actualValues, valueNames } from './measure.ts';
import { columnNames, keyOf, namesOf, type Owner, type Plan } from './plan.ts';
import { aliased, columnSql, columnsAt, equal, filled, list, numbered, tableSql } from './text.ts';

// These would hide a table of the same name, so they have our prefix. Each gives its query a short alias.
const [GAPS, UPDATED] = ['finder_cache_gap', 'finder_cache_updated'];
export const GAP = `${GAPS} gap`;
export const MENDED = `(select * from ${UPDATED} where taken) mended`;

/** Each owner with a wrong column: its key `k0...`, what it has `s0...`, and what it should `v0...`. */
export function columnGaps(plan: Plan, slots: readonly number[], among?: Among, ...more: string[]): string {
  const { table, key } = plan.owner as Owner;
  const [own, stored] = [columnsAt('o', key), columnsAt('o', columnNames(plan, slots))];
  const actual = valueNames(slots, 'a.').map((value) => `coalesce(${value}, 0)`);
  const values = slots.flatMap((slot, i) => [`${stored[i]} as s${slot}`, `${actual[i]} as v${slot}`]);
  return `with ${GAPS} as materialized (select ${list(aliased(own, 'k'), values, more)} from ${tableSql(table)} o
  left join (${actualValues(plan, slots, among)}) a
  on ${equal(own, numbered('a.u', key))} where row(${list(stored)}) is distinct from row(${list(actual)})${among ? ` and ${among(own)}` : ''})`;
}

/**
 * `MENDED` has the gaps that closed: a trigger of the owner's can undo an update. The owners must have been locked by
 * an earlier statement, so that this one's snapshot has all that they count. With `unlocked`, it counts first, and then
 * takes only those that nobody has written since, or holds. Their writers do not wait for the counting.
 */
export function mendColumns(plan: Plan, slots: readonly number[], among?: Among, { unlocked = false } = {}): string {
  const { table, key } = plan.owner as Owner;
  const [own, names, wanted] = [columnsAt('o', key), columnNames(plan, slots), list(valueNames(slots, 'gap.'))];
  const [isOwn, narrowed] = [equal(own, numbered('gap.k', key)), among ? ` and ${among(own)}` : ''];
  const untouched = `(select gap.* from (select * from ${GAP} order by k0) gap, ${tableSql(table)} o
    where ${isOwn}${narrowed} and o.xmin = gap.seen for no key update of o skip locked) gap`;
  return `${columnGaps(plan, slots, among, ...(unlocked ? ['o.xmin as seen'] : []))},
  ${UPDATED} as (update ${tableSql(table)} o set (${list(names.map(columnSql))}) = row(${wanted}) from ${unlocked ? untouched : GAP} where ${isOwn}${unlocked ? '' : narrowed}
  returning gap.*, row(${list(columnsAt('o', names))}) = row(${wanted}) as taken)`;
}

/** Each wrong value, as `k0... name, actual, stored`. */
export function ledgerGaps(plan: Plan, ledger: string, slots: readonly number[], among?: Among): string {
  const key = keyOf(plan);
  const amounts = slots.map((slot) => `(${literal(plan.slots[slot].name)}, d.v${slot})`);
  return `with ${GAPS} as (select ${list(key)}, name, sum(actual) as actual, sum(stored) as stored from (
    select ${list(key)}, name, 0 as actual, amount as stored from ${ledger} l
    where name = any(${namesOf(plan, slots)})${among ? ` and ${among(keyOf(plan, 'l.'))}` : ''}
    union all select ${list(numbered('d.u', key))}, x.name, coalesce(x.amount, 0), 0
    from (${actualValues(plan, slots, among)}) d, lateral (values ${list(amounts)}) x(name, amount)
  ) c group by ${list(key)}, name having sum(actual) <> sum(stored))`;
}

/** Follows `ledgerGaps`. Other writers' amounts commute with what it adds, so it needs no lock of theirs. */
export const closingGaps = (plan: Plan, ledger: string, settled = 'false') =>
  `, finder_cache_added as (insert into ${ledger} select ${list(keyOf(plan))}, name, actual - stored, true,
  case when ${settled} then actual end from ${GAP})`;

/** Follows `closingGaps`, so that `settle` does not report what it adds. The values must have their heads. */
export const unreported = (plan: Plan, ledger: string) =>
  `, finder_cache_settled as (update ${ledger} l set settled = settled + actual - stored from ${GAP}
  where ${equal([...keyOf(plan, 'l.'), 'l.name'], [...keyOf(plan, 'gap.'), 'gap.name'])} and settled is not null)`;

export const hasNoOwner = ({ table, key }: Owner, columns: readonly string[]) =>
  `${filled(columns)} and not exists (select from ${tableSql(table)} o where ${equal(columnsAt('o', key), columns)})`;
