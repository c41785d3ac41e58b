// Owners whose columns cannot be known by adding. An entry marks them, and they are counted afresh.
import { identifier } from '../../../database/postgres/text.ts';
import { feed } from './changes.ts';
import { ENTRY, entry, fieldOf, keyIn, RECOUNT } from './entries.ts';
import { hasForeignKey } from './foreign-keys.ts';
import { columnGaps, GAP } from './gaps.ts';
import { lockId, needsLocks } from './locks.ts';
import type { Parts } from './parts.ts';
import { chainsFor, columnNames, columnSlots, keyOf, type Owner, ROW } from './plan.ts';
import { columnsAt, list, shared, tableItself, tableOid, tableSql, use, useList } from './text.ts';

/**
 * Marks owners that come, go, swap keys or have had a counter set by another trigger, and all after a TRUNCATE.
 * A new one at 0 needs no mark, where foreign keys vouch that no row was there before it.
 */
export function addMarks(parts: Parts, { table, key }: Owner): void {
  const { plan, names } = parts;
  const [chains, counters] = [chainsFor(plan, columnSlots(plan)), columnsAt(ROW, columnNames(plan))];
  const mark = (values: readonly string[], amount: string) =>
    entry(`${RECOUNT} ${names.owner}`, values, fieldOf(plan, columnSlots(plan)[0]), amount);
  const tests = chains.map(({ levels: [first] }) => hasForeignKey([first.table, first.up], [table, key], tableOid));
  const isNew = `tg_op = 'INSERT' and ${counters.join(' = 0 and ')} = 0 and ${use(`vouched ${names.id}`)}`;
  const withCounters = [...columnsAt(ROW, key), `concat_ws(' ', ${list(counters)})`];
  const all = `array(select ${mark(columnsAt('o', key), '1')}::${ENTRY} from ${tableSql(table)} o)`;
  parts.set(`vouched ${names.id}`, [...new Set(tests)].join(' and '));
  feed(parts, table, names.id, mark(withCounters, `\n  ((${use('storing')} or ${isNew}) is not true)::int`));
  parts.set(`reach ${names.id}`, `fc_all := fc_all || ${all};`);
  parts.set(`naming ${names.owner}`, `update ${tableItself(table)} set ${identifier(columnNames(plan)[0])} = 0;`);
  for (const one of [{ table }, ...chains.flatMap(({ levels }) => levels)]) {
    parts.add(`truncated ${names.table(one.table)}`, use(`reach ${names.id}`));
    parts.set(`owners ${names.table(one.table)}:${names.owner}`, use(`naming ${names.owner}`));
  }
}

/**
 * With no foreign key, a new owner and a writer of its rows cannot see each other, so they take turns.
 * Where the mapping promised one, there is no table of locks, and an old snapshot must have missed no commit.
 */
function takeTurns({ plan, names }: Parts, { table }: Owner): string {
  const ids = (mask: number) =>
    `select distinct ${lockId([use(`key ${names.owner}`)], names.owner)} & ${mask} from unnest(fc_marked) e order by 1`;
  if (needsLocks(plan)) return `perform ${shared('claim')}(array(${ids(2 ** 20 - 1)}), false);`;
  return `perform pg_advisory_xact_lock(${tableOid(table)}::oid::int, id::int)\n    from (${ids(255)}) l(id); ${use('current')}`;
}

/** Replaces the amounts of the marked owners with the difference between what they have and what they should. */
export function addRecount(parts: Parts, owner: Owner): void {
  const [plan, tag] = [parts.plan, parts.names.owner];
  const [slots, own, key] = [columnSlots(plan), list(columnsAt('o', owner.key)), use(`key ${tag}`)];
  const fields = slots.map((slot) => fieldOf(plan, slot));
  const among = (columns: readonly string[]) => `(${list(columns)}) in (select ${key} from unnest(fc_marked) e)`;
  const gaps = slots.map((slot, i) => entry(tag, keyOf(plan), fields[i], `v${slot} - coalesce(s${slot}, 0)`));
  const locking = `perform from ${tableSql(owner.table)} o where (${own}) in (select ${key} from unnest(fc_all) e
  where t in ('${tag}', '${RECOUNT} ${tag}') and f in (${useList(`fields ${tag}`)})) order by jsonb_build_array(${own}) for no key update;`;
  const counting = `fc_marked := array(select e from unnest(fc_all) e where t = '${RECOUNT} ${tag}' and f in (${list(fields)}));
  if cardinality(fc_marked) > 0 then if not (${use(`vouched ${parts.names.id}`)}) then
    ${takeTurns(parts, owner)} ${use(`lock ${tag}`)} end if;
  fc_all := fc_all || array(${columnGaps(plan, slots, among)}
  select unnest(array[${list(gaps)}]::${ENTRY}[]) from ${GAP} union all
  select (t, k, f, -n)::${ENTRY} from unnest(fc_all) e where t = '${tag}' and f in (${list(fields)}) and ${among([key])}); end if;`;
  parts.set(`key ${tag}`, list(keyIn(parts, owner.table, owner.key)));
  parts.set(`lock ${tag}`, locking);
  parts.set(`locks:${tag}`, use(`lock ${tag}`));
  parts.add('recounts', counting);
}
