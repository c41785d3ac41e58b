// Counters that are stored in the ledger: the rows that `apply` inserts, and what happens when an owner changes.
import { quoteLiteral } from '../../../database/postgres/quoting.ts';
import { raiseIfNaN } from './actual-values.ts';
import { OPEN_TRIGGERS_SETTING } from './apply.ts';
import { counterTagLiteral, deltaKey } from './deltas.ts';
import { closeLedgerGaps, GAP_ROWS, hasNoOwner, ledgerGaps } from './gaps.ts';
import { addLedgerTable, ledgerTableOf, onHeadConflict } from './ledger-table.ts';
import type { DefinitionParts } from './parts.ts';
import { chainsFor, counterNamesArray, ledgerKey, ledgerSlots, manualSlots, type OwnerTable } from './plan.ts';
import {
  allEqual,
  columnsAt,
  commaList,
  FORCE_INDEX_SCAN,
  IS_RESTORING,
  ISOLATED_SETTINGS,
  tagOf,
  usePart,
  usePartList,
} from './text.ts';
import { rowReaderName } from './views.ts';

/**
 * Adds `follow`, a row trigger on the owner. Manual values and `settled` move with an owner to a new key, and are
 * deleted with it. Measured amounts stay, as they belong to the counted rows and move when those do.
 * A new owner's manual values start at 0, except in a restore, which may have brought them before the owner.
 */
function addFollowTrigger(parts: DefinitionParts, { table, key }: OwnerTable): void {
  const { plan, names } = parts;
  const ledger = ledgerTableOf(parts);
  const [before, after] = [columnsAt('fc_old', key), columnsAt('fc_new', key)];
  const [manual, measured] = ['manual', 'measured'].map(
    (kind) => `array[${usePartList(`${kind} ${names.ownerTag}`)}]::text[]`,
  );
  const rowsOf = (values: readonly string[]) => `${ledger} l where ${allEqual(ledgerKey(plan, 'l.'), values)}`;
  for (const { name, column, manual: isManual } of plan.slots) {
    if (!column) parts.set(`${isManual ? 'manual' : 'measured'} ${names.ownerTag}:${tagOf(name)}`, quoteLiteral(name));
  }
  parts.sharedFunction(
    `follow_${names.ownerTag}`,
    `() returns trigger security definer ${ISOLATED_SETTINGS} ${FORCE_INDEX_SCAN}
declare fc_manual text[] := ${manual}; fc_measured text[] := ${measured};
  fc_old record := ${rowReaderName(names.ownerTag)}(old); fc_new record := ${rowReaderName(names.ownerTag)}(new); begin
  if tg_op = 'UPDATE' and ${allEqual(before, after)} then return null; end if;
  if tg_op = 'INSERT' and ${IS_RESTORING} then return null; end if;
  if tg_op <> 'DELETE' and cardinality(fc_manual) > 0 then delete from ${rowsOf(after)} and name = any(fc_manual); end if;
  if tg_op = 'INSERT' then return null; end if;
  with gone as (delete from ${rowsOf(before)} and (name = any(fc_manual) or name = any(fc_measured) and settled is not null) returning *)
  insert into ${ledger} select ${commaList(before)}, name, amount, true, null::numeric from gone where name = any(fc_measured)
  union all select ${commaList(before)}, unnest(fc_measured), 0, false, null
  union all select ${commaList(after)}, name, amount, true, null from gone where tg_op = 'UPDATE' and name = any(fc_manual)
  union all select ${commaList(after)}, name, 0, true, settled from gone where tg_op = 'UPDATE' and settled is not null
  ${onHeadConflict(plan)} do update set settled = excluded.settled;
  return null; end`,
  );
  // `sweep` does the same for owners that went with no row trigger to see it. It runs after a TRUNCATE, and in `up`.
  const ownerless = hasNoOwner({ table, key }, ledgerKey(plan, 'l.'));
  parts.set(
    `sweep ${names.id}`,
    `delete from ${ledger} l where name = any(${counterNamesArray(plan, manualSlots(plan))}) and ${ownerless};
  update ${ledger} l set settled = null where name = any(${counterNamesArray(plan, ledgerSlots(plan))}) and settled is not null and ${ownerless};`,
  );
  parts.add(`truncated ${names.ownerTag}`, usePart(`sweep ${names.id}`), 'sweep');
}

/**
 * Adds the ledger, the inserts of this definition's deltas, and `mend`: the block that closes all the ledger's gaps in
 * `up` and after a TRUNCATE of a counted table.
 */
export function addLedgerCounters(parts: DefinitionParts): void {
  const { plan, names } = parts;
  const [ledger, slots] = [ledgerTableOf(parts), ledgerSlots(plan)];
  addLedgerTable(parts);
  if (!plan.owner) return;
  addFollowTrigger(parts, plan.owner);
  if (slots.length === 0) return;
  const key = commaList(deltaKey(parts, plan.owner.table, plan.owner.key, { e: 'fc_d' }));
  for (const slot of slots) {
    const isOwn = `(fc_d.t, fc_d.f) = ('${names.ownerTag}', ${counterTagLiteral(plan, slot)})`;
    const insertDelta = `insert into ${ledger} values (${key}, ${quoteLiteral(plan.slots[slot].name)}, fc_d.n);`;
    parts.add('ledgers', `if ${isOwn} then ${insertDelta} end if;`, `${slot}`);
  }
  // `settle` must not report what a counter's first `up` finds. `tg_op` is null only in `up`, which declares its own.
  const settled = `tg_op is null and name not in (select name from ${ledger} group by name)`;
  parts.set(
    `mend ${names.id}`,
    `declare fc_was pg_catalog.text := current_setting('row_security'); begin set local row_security = off;
  ${ledgerGaps(plan, ledger, slots)}${closeLedgerGaps(plan, ledger, settled)}
  select bool_or(actual - actual <> 0) into fc_set from ${GAP_ROWS}; perform set_config('row_security', fc_was, true); end;`,
  );
  // The recount after a TRUNCATE would include the rows of an outer write, whose deltas are still to be added.
  parts.set(
    'alone',
    `if current_setting(${OPEN_TRIGGERS_SETTING}) <> '.' then raise feature_not_supported using message =
  'A counted table cannot be truncated from within a write to another. Use delete there.'; end if;`,
  );
  for (const { table } of chainsFor(plan, slots).flatMap(({ levels }) => levels))
    parts.add(`truncated ${names.tableTag(table)}`, `${usePart('alone')} ${usePart(`mend ${names.id}`)}`, 'mend');
}

/** The piece of `up` that brings the ledger's measured values up to date, and removes the values of missing owners. */
export function backfillLedger({ plan, names }: DefinitionParts): string {
  const hasDecimals = ledgerSlots(plan).some((slot) => plan.slots[slot].decimal);
  return `${usePart(`mend ${names.id}`)} ${usePart(`sweep ${names.id}`)} ${hasDecimals ? raiseIfNaN('fc_set::boolean') : ''}`;
}
