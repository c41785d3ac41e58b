// What the triggers add to an owner's ledger, and how its values follow the owner.
import { literal } from '../../../database/postgres/text.ts';
import { OPEN } from './apply.ts';
import { fieldOf, keyIn } from './entries.ts';
import { closingGaps, GAP, hasNoOwner, ledgerGaps } from './gaps.ts';
import { addTable, ledgerOf, onHead } from './ledger-table.ts';
import { refuseNaN } from './measure.ts';
import type { Parts } from './parts.ts';
import { chainsFor, keyOf, ledgerSlots, manualSlots, namesOf, type Owner } from './plan.ts';
import { BY_INDEX, columnsAt, equal, list, OWN_SETTINGS, RESTORING, tag, use, useList } from './text.ts';
import { reader } from './views.ts';

/**
 * Manual values and heads go with their owner. The other amounts belong to the counted rows, and follow those.
 * A new owner starts at 0, except in a restore, which may have brought its values first.
 */
function addFollow(parts: Parts, { table, key }: Owner): void {
  const { plan, names } = parts;
  const ledger = ledgerOf(parts);
  const [before, after] = [columnsAt('fc_old', key), columnsAt('fc_new', key)];
  const [manual, measured] = ['manual', 'measured'].map(
    (kind) => `array[${useList(`${kind} ${names.owner}`)}]::text[]`,
  );
  const rowsOf = (values: readonly string[]) => `${ledger} l where ${equal(keyOf(plan, 'l.'), values)}`;
  for (const { name, column, manual: isManual } of plan.slots) {
    if (!column) parts.set(`${isManual ? 'manual' : 'measured'} ${names.owner}:${tag(name)}`, literal(name));
  }
  parts.function(
    `follow_${names.owner}`,
    `() returns trigger security definer ${OWN_SETTINGS} ${BY_INDEX}
declare fc_manual text[] := ${manual}; fc_measured text[] := ${measured};
  fc_old record := ${reader(names.owner)}(old); fc_new record := ${reader(names.owner)}(new); begin
  if tg_op = 'UPDATE' and ${equal(before, after)} then return null; end if;
  if tg_op = 'INSERT' and ${RESTORING} then return null; end if;
  if tg_op <> 'DELETE' and cardinality(fc_manual) > 0 then delete from ${rowsOf(after)} and name = any(fc_manual); end if;
  if tg_op = 'INSERT' then return null; end if;
  with gone as (delete from ${rowsOf(before)} and (name = any(fc_manual) or name = any(fc_measured) and settled is not null) returning *)
  insert into ${ledger} select ${list(before)}, name, amount, true, null::numeric from gone where name = any(fc_measured)
  union all select ${list(before)}, unnest(fc_measured), 0, false, null
  union all select ${list(after)}, name, amount, true, null from gone where tg_op = 'UPDATE' and name = any(fc_manual)
  union all select ${list(after)}, name, 0, true, settled from gone where tg_op = 'UPDATE' and settled is not null
  ${onHead(plan)} do update set settled = excluded.settled;
  return null; end`,
  );
  // After owners have gone with no row trigger to see it.
  const ownerless = hasNoOwner({ table, key }, keyOf(plan, 'l.'));
  parts.set(
    `sweep ${names.id}`,
    `delete from ${ledger} l where name = any(${namesOf(plan, manualSlots(plan))}) and ${ownerless};
  update ${ledger} l set settled = null where name = any(${namesOf(plan, ledgerSlots(plan))}) and settled is not null and ${ownerless};`,
  );
  parts.add(`truncated ${names.owner}`, use(`sweep ${names.id}`), 'sweep');
}

export function addLedger(parts: Parts): void {
  const { plan, names } = parts;
  const [ledger, slots] = [ledgerOf(parts), ledgerSlots(plan)];
  addTable(parts);
  if (!plan.owner) return;
  addFollow(parts, plan.owner);
  if (slots.length === 0) return;
  const key = list(keyIn(parts, plan.owner.table, plan.owner.key, { e: 'fc_d' }));
  for (const slot of slots) {
    const isOwn = `(fc_d.t, fc_d.f) = ('${names.owner}', ${fieldOf(plan, slot)})`;
    const adding = `insert into ${ledger} values (${key}, ${literal(plan.slots[slot].name)}, fc_d.n);`;
    parts.add('ledgers', `if ${isOwn} then ${adding} end if;`, `${slot}`);
  }
  // What a counter's first `up` finds is no change for `settle` to report. Only `up` has no `tg_op` of its own.
  const settled = `tg_op is null and name not in (select name from ${ledger} group by name)`;
  parts.set(
    `mend ${names.id}`,
    `declare fc_was pg_catalog.text := current_setting('row_security'); begin set local row_security = off;
  ${ledgerGaps(plan, ledger, slots)}${closingGaps(plan, ledger, settled)}
  select bool_or(actual - actual <> 0) into fc_set from ${GAP}; perform set_config('row_security', fc_was, true); end;`,
  );
  parts.set(
    'alone',
    `if current_setting(${OPEN}) <> '.' then raise feature_not_supported using message =
  'A counted table cannot be truncated from within a write to another. Use delete there.'; end if;`,
  );
  for (const { table } of chainsFor(plan, slots).flatMap(({ levels }) => levels))
    parts.add(`truncated ${names.table(table)}`, `${use('alone')} ${use(`mend ${names.id}`)}`, 'mend');
}

/** For `up`. */
export function fillLedger({ plan, names }: Parts): string {
  const hasDecimals = ledgerSlots(plan).some((slot) => plan.slots[slot].decimal);
  return `${use(`mend ${names.id}`)} ${use(`sweep ${names.id}`)} ${hasDecimals ? refuseNaN('fc_set::boolean') : ''}`;
}
