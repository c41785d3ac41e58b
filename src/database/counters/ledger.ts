// The table of an owner's counters that have no column. A value is the sum of its rows' amounts.
// One of them, the head, is never folded: it holds what `settle` last reported, and those who must take turns lock it.
import { literal } from '../postgres/text.ts';
import { OPEN } from './apply.ts';
import { fieldOf, keyIn } from './entries.ts';
import { closingGaps, hasNoOwner, ledgerGaps } from './gaps.ts';
import { refuseNaN } from './measure.ts';
import type { Parts } from './parts.ts';
import { chainsFor, keyOf, ledgerSlots, manualSlots, namesOf, type Owner, type Plan } from './plan.ts';
import { BY_INDEX, columnsAt, equal, list, OWN_SETTINGS, tableOid, tag, use, useList } from './text.ts';
import { NOW_AND_THEN, tidier, tidying } from './tidy.ts';

/** Tests for the rows of one value. `alias` ends in a dot. */
export const isValue = (plan: Plan, alias: string, key: readonly string[], name: string) =>
  equal([...keyOf(plan, alias), `${alias}name`], [...key, name]);

export const onHead = (plan: Plan) => `on conflict (${list(keyOf(plan), 'name')}) where settled is not null`;

const ledgerOf = ({ names }: Parts) => `${use('home')}.${names.family}ledger`;

/** Several definitions share the table, and it outlasts each. An amount of 0 asks for a fold. */
function addTable(parts: Parts): void {
  const { plan, names } = parts;
  const [ledger, fold, value] = [ledgerOf(parts), `${names.family}fold`, list(keyOf(plan), 'name')];
  const types = plan.owner?.key.map((column) => parts.typeOf((plan.owner as Owner).table, column)) ?? [];
  const own = isValue(plan, 'l.', keyOf(plan, 'new.'), 'new.name');
  parts.set(
    `folding ${names.owner}`,
    `fc_rows := array(select ctid from ${ledger} l where ${own} and settled is null for update skip locked);
  if cardinality(fc_rows) > 1 or new.amount = 0 then with gone as (delete from ${ledger} where ctid = any(fc_rows) returning amount)
    insert into ${ledger} select ${list(keyOf(plan, 'new.'), 'new.name')}, sum(amount), true from gone having sum(amount) <> 0; end if;`,
  );
  parts.ownFunction(fold, tidier(ledger, use(`folding ${names.owner}`)));
  parts.ownFunction(
    `${names.own}total`,
    `(${list('fc_name text', ...types.map(({ type }, i) => `fc_k${i} ${type}`))}) returns numeric stable set search_path = ${useList('path')}, pg_temp set jit = off ${BY_INDEX}
begin return (select coalesce(sum(amount), 0) from ${ledger} l where ${isValue(plan, 'l.', keyOf(plan, 'fc_'), 'fc_name')}); end`,
  );
  const key = types.map(({ collated }, i) => `k${i} ${collated} not null`);
  parts.step(
    '1 ledger',
    `begin if to_regclass(${use('quoted home')} || '.${names.family}ledger') is null then
  create table ${ledger} (${list(key, 'name text not null, amount numeric not null, folded boolean not null default false, settled numeric')});
  create index on ${ledger} (${value}); create unique index on ${ledger} (${value}) where settled is not null;
  ${tidying(ledger, fold, `${use('home')}.${fold}`, `not new.folded and (new.amount = 0 or ${NOW_AND_THEN})`)} end if; end`,
  );
}

/** Manual values and heads go with their owner. The other amounts belong to the counted rows, and follow those. */
function addFollow(parts: Parts, { table, key }: Owner): void {
  const { plan, names } = parts;
  const ledger = ledgerOf(parts);
  const [before, after] = [columnsAt('old', key), columnsAt('new', key)];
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
declare fc_manual text[] := ${manual}; fc_measured text[] := ${measured}; begin
  if tg_op = 'UPDATE' and ${equal(before, after)} then return null; end if;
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
  select bool_or(actual - actual <> 0) into fc_set from gap; perform set_config('row_security', fc_was, true); end;`,
  );
  parts.set(
    'alone',
    `if current_setting(${OPEN}) <> '.' then raise feature_not_supported using message =
  'A counted table cannot be truncated from within a write to another. Use delete there.'; end if;`,
  );
  for (const { table } of chainsFor(plan, slots).flatMap(({ levels }) => levels))
    parts.add(`truncated ${names.table(table)}`, `${use('alone')} ${use(`mend ${names.id}`)}`, 'mend');
}

/** For `up`. Whoever may read or write the owners may do so with the ledger, unless policies say which owners. */
export function fillLedger({ plan, names }: Parts): string {
  const rights = `case privilege_type when 'SELECT' then 'select' else 'insert, update' end`;
  const role = `case grantee when 0 then 'public' else grantee::regrole::text end`;
  const hasDecimals = ledgerSlots(plan).some((slot) => plan.slots[slot].decimal);
  return `${use(`mend ${names.id}`)} ${use(`sweep ${names.id}`)} ${hasDecimals ? refuseNaN('fc_set::boolean') : ''}
execute (select concat(string_agg(format('grant %s on %s.${names.family}ledger to %s;',
  ${rights}, ${use('quoted home')}, ${role}), ''))
  from pg_class c, aclexplode(relacl) where c.oid = ${tableOid((plan.owner as Owner).table)} and not relrowsecurity and privilege_type in ('SELECT', 'UPDATE'));`;
}
