// Adding deltas cannot give an owner the right value if, say, the owner is new and its rows came first. A special delta
// marks such an owner, and `resolve` recounts its columns from the rows.
import { quoteIdentifier } from '../../../database/postgres/quoting.ts';
import { counterTagLiteral, DELTA_TYPE, deltaKey, deltaRow, RECOUNT_PREFIX } from './deltas.ts';
import { hasForeignKey } from './foreign-keys.ts';
import { columnGaps, GAP_ROWS } from './gaps.ts';
import { lockId, needsKeyLocks } from './key-locks.ts';
import type { DefinitionParts } from './parts.ts';
import { chainsFor, columnNames, columnSlots, ledgerKey, type OwnerTable, ROW } from './plan.ts';
import { columnsAt, commaList, realTable, sharedName, tableOid, tableOrView, usePart, usePartList } from './text.ts';
import { emitDeltas } from './trigger-functions.ts';

/**
 * Has the triggers mark owners that are inserted, deleted, given another key, or had a counter set by another trigger.
 * A mark's key includes the counters' values, so the marks of an ordinary update cancel out. A new owner at 0 needs no
 * mark if foreign keys prove that it had no rows before. A TRUNCATE marks all owners.
 */
export function addRecountMarks(parts: DefinitionParts, { table, key }: OwnerTable): void {
  const { plan, names } = parts;
  const [chains, counters] = [chainsFor(plan, columnSlots(plan)), columnsAt(ROW, columnNames(plan))];
  const mark = (values: readonly string[], amount: string) =>
    deltaRow(`${RECOUNT_PREFIX} ${names.ownerTag}`, values, counterTagLiteral(plan, columnSlots(plan)[0]), amount);
  const tests = chains.map(({ levels: [first] }) => hasForeignKey([first.table, first.up], [table, key], tableOid));
  const isNew = `tg_op = 'INSERT' and ${counters.join(' = 0 and ')} = 0 and ${usePart(`vouched ${names.id}`)}`;
  const withCounters = [...columnsAt(ROW, key), `concat_ws(' ', ${commaList(counters)})`];
  const all = `array(select ${mark(columnsAt('o', key), '1')}::${DELTA_TYPE} from ${tableOrView(table)} o)`;
  parts.set(`vouched ${names.id}`, [...new Set(tests)].join(' and '));
  emitDeltas(parts, table, names.id, mark(withCounters, `\n  ((${usePart('storing')} or ${isNew}) is not true)::int`));
  parts.set(`reach ${names.id}`, `fc_all := fc_all || ${all};`);
  // This update never runs. It tells a `FinderCache` which owner a table's triggers write: see `trigger-functions.ts`.
  parts.set(`naming ${names.ownerTag}`, `update ${realTable(table)} set ${quoteIdentifier(columnNames(plan)[0])} = 0;`);
  for (const one of [{ table }, ...chains.flatMap(({ levels }) => levels)]) {
    parts.add(`truncated ${names.tableTag(one.table)}`, usePart(`reach ${names.id}`));
    parts.set(`owners ${names.tableTag(one.table)}:${names.ownerTag}`, usePart(`naming ${names.ownerTag}`));
  }
}

/**
 * Without a foreign key, a transaction that inserts an owner and one that writes its rows cannot see each other, so
 * both lock the owner's key before they recount. If the mapping promised a foreign key, the plan may have no lock
 * table. Advisory locks then stand in, and a transaction with an old snapshot must not have missed any commit.
 */
function lockOwnerKeys({ plan, names }: DefinitionParts, { table }: OwnerTable): string {
  const ids = (mask: number) =>
    `select distinct ${lockId([usePart(`key ${names.ownerTag}`)], names.ownerTag)} & ${mask} from unnest(fc_marked) e order by 1`;
  if (needsKeyLocks(plan)) return `perform ${sharedName('claim')}(array(${ids(2 ** 20 - 1)}), false);`;
  return `perform pg_advisory_xact_lock(${tableOid(table)}::oid::int, id::int)\n    from (${ids(255)}) l(id); ${usePart('current')}`;
}

/**
 * Adds the piece of `resolve` that locks the owners and recounts the marked ones. It replaces their deltas with the
 * difference between their actual and their stored values.
 */
export function addRecount(parts: DefinitionParts, owner: OwnerTable): void {
  const [plan, tag] = [parts.plan, parts.names.ownerTag];
  const [slots, own, key] = [columnSlots(plan), commaList(columnsAt('o', owner.key)), usePart(`key ${tag}`)];
  const fields = slots.map((slot) => counterTagLiteral(plan, slot));
  const among = (columns: readonly string[]) => `(${commaList(columns)}) in (select ${key} from unnest(fc_marked) e)`;
  const gaps = slots.map((slot, i) => deltaRow(tag, ledgerKey(plan), fields[i], `v${slot} - coalesce(s${slot}, 0)`));
  const lockOwners = `perform from ${tableOrView(owner.table)} o where (${own}) in (select ${key} from unnest(fc_all) e
  where t in ('${tag}', '${RECOUNT_PREFIX} ${tag}') and f in (${usePartList(`fields ${tag}`)})) order by jsonb_build_array(${own}) for no key update;`;
  const recount = `fc_marked := array(select e from unnest(fc_all) e where t = '${RECOUNT_PREFIX} ${tag}' and f in (${commaList(fields)}));
  if cardinality(fc_marked) > 0 then if not (${usePart(`vouched ${parts.names.id}`)}) then
    ${lockOwnerKeys(parts, owner)} ${usePart(`lock ${tag}`)} end if;
  fc_all := fc_all || array(${columnGaps(plan, slots, among)}
  select unnest(array[${commaList(gaps)}]::${DELTA_TYPE}[]) from ${GAP_ROWS} union all
  select (t, k, f, -n)::${DELTA_TYPE} from unnest(fc_all) e where t = '${tag}' and f in (${commaList(fields)}) and ${among([key])}); end if;`;
  parts.set(`key ${tag}`, commaList(deltaKey(parts, owner.table, owner.key)));
  parts.set(`lock ${tag}`, lockOwners);
  parts.set(`locks:${tag}`, usePart(`lock ${tag}`));
  parts.add('recounts', recount);
}
