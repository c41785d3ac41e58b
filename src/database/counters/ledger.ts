// The table of an owner's counters that have no column. A value is the sum of its rows' amounts.
// One of them, the head, is never folded: it holds what `settle` last reported, and those who must take turns lock it.
import { literal, qualified } from '../postgres/text.ts';
import { actualValues } from './measure.ts';
import type { Names } from './names.ts';
import { ledgerSlots, manualSlots, type Owner, type Plan } from './plan.ts';
import { AS_INSTALLER, columnsAt, equal, lines, list, numbered, routine, textArray, typed, typeOf } from './text.ts';
import { BY_INDEX, NOW_AND_THEN, tidier } from './tidy.ts';

/** The ledger's key columns. Counters with no owner have none. */
export const keyOf = ({ owner }: Plan, alias = '') => numbered(`${alias}k`, owner?.key ?? []);

export const keyTypes = ({ owner }: Plan, options?: { collated: boolean }) =>
  owner?.key.map((column) => typeOf(owner.table, column, options)) ?? [];

export const namesOf = (plan: Plan, slots: readonly number[]) => textArray(slots.map((slot) => plan.slots[slot].name));

/** Tests for the rows of one value. `alias` ends in a dot. */
export const isValue = (plan: Plan, alias: string, key: readonly string[], name: string) =>
  equal([...keyOf(plan, alias), `${alias}name`], [...key, name]);

export const onHead = (plan: Plan) => `on conflict (${list(keyOf(plan), 'name')}) where settled is not null`;

/** Turns `d.v0...` into a row of `x.name, x.amount` for each counter. */
export function spread(plan: Plan, slots: readonly number[]): string {
  const rows = slots.map((slot) => `(${literal(plan.slots[slot].name)}, d.v${slot})`);
  return `lateral (values ${list(rows)}) x(name, amount)`;
}

/** Several definitions share it, and it outlasts each. An amount of 0 asks for a fold. */
export function createLedger(plan: Plan, names: Names): string {
  const { ledger, family } = names;
  const value = list(keyOf(plan), 'name');
  const own = isValue(plan, 'l.', keyOf(plan, 'new.'), 'new.name');
  const fold = `fc_rows := array(select ctid from ${ledger} l where ${own} and settled is null for update skip locked);
  if cardinality(fc_rows) > 1 or new.amount = 0 then
    with gone as (delete from ${ledger} where ctid = any(fc_rows) returning amount)
    insert into ${ledger} select ${list(keyOf(plan, 'new.'), 'new.name')}, sum(amount), true from gone having sum(amount) <> 0;
  end if;`;
  const columns = list(
    typed('k', keyTypes(plan)).map((column) => `${column} not null`),
    'name text not null, amount numeric not null, folded boolean not null default false, settled numeric',
  );
  return lines(
    `create table ${ledger} (${columns});`,
    `create index on ${ledger} (${value});`,
    `create unique index on ${ledger} (${value}) where settled is not null;`,
    tidier(ledger, `${family}fold`, names, fold, `not new.folded and (new.amount = 0 or ${NOW_AND_THEN})`),
  );
}

export function totalFunction(plan: Plan, names: Names): string {
  const parameters = list('fc_name text', typed('fc_k', keyTypes(plan, { collated: false })));
  const rows = `${names.ledger} l where ${isValue(plan, 'l.', keyOf(plan, 'fc_'), 'fc_name')}`;
  const body = `return (select coalesce(sum(amount), 0) from ${rows});`;
  const traits = `stable set search_path from current set jit = off ${BY_INDEX}`;
  return routine(`${names.of('total')}(${parameters})`, 'numeric', '', body, traits);
}

/** Adds what is lacking, in one snapshot. Other writers' amounts commute with that, so it needs no lock of theirs. */
export function mendLedger(
  plan: Plan,
  { ledger }: Names,
  slots: readonly number[],
  { among, settled = 'false' }: { among?: (key: readonly string[]) => string; settled?: string } = {},
): string {
  const key = keyOf(plan);
  const stored = `from ${ledger} l where name = any(${namesOf(plan, slots)})${among ? ` and ${among(keyOf(plan, 'l.'))}` : ''}`;
  return `with gap as (
  select ${list(key)}, name, sum(actual) as actual, sum(stored) as stored from (
    select ${list(key)}, name, 0 as actual, amount as stored ${stored}
    union all
    select ${list(numbered('d.u', key))}, x.name, coalesce(x.amount, 0), 0 from (${actualValues(plan, slots, among)}) d, ${spread(plan, slots)}
  ) c group by ${list(key)}, name having sum(actual) <> sum(stored)
), added as (
  insert into ${ledger} select ${list(key)}, name, actual - stored, true, case when ${settled} then actual end from gap
)`;
}

/** After owners have gone with no row trigger to see it. */
export function dropOwnerless(plan: Plan, { ledger }: Names, { table, key }: Owner): string {
  const ownerless = `not exists (select from ${qualified(table)} o where ${equal(columnsAt('o', key), keyOf(plan, 'l.'))})`;
  return `delete from ${ledger} l where name = any(${namesOf(plan, manualSlots(plan))}) and ${ownerless};
update ${ledger} l set settled = null where name = any(${namesOf(plan, ledgerSlots(plan))}) and settled is not null and ${ownerless};`;
}

/** Manual values and heads go with their owner. The other amounts belong to the counted rows, and follow those. */
export function followFunction(plan: Plan, names: Names, owner: Owner): string {
  const { ledger } = names;
  const [before, after] = [columnsAt('old', owner.key), columnsAt('new', owner.key)];
  const [manual, measured] = [namesOf(plan, manualSlots(plan)), namesOf(plan, ledgerSlots(plan))];
  const rowsOf = (key: readonly string[]) => `${ledger} l where ${equal(keyOf(plan, 'l.'), key)}`;
  const body = `if tg_op = 'UPDATE' and ${equal(before, after)} then return null; end if;
if tg_op <> 'DELETE' and cardinality(${manual}) > 0 then
  delete from ${rowsOf(after)} and name = any(${manual});
end if;
if tg_op = 'INSERT' then return null; end if;
with gone as (
  delete from ${rowsOf(before)} and (name = any(${manual}) or name = any(${measured}) and settled is not null) returning *
) insert into ${ledger}
select ${list(before)}, name, amount, true, null::numeric from gone where name = any(${measured})
union all select ${list(before)}, unnest(${measured}), 0, false, null
union all select ${list(after)}, name, amount, true, null from gone where tg_op = 'UPDATE' and name = any(${manual})
union all select ${list(after)}, name, 0, true, settled from gone where tg_op = 'UPDATE' and settled is not null
${onHead(plan)} do update set settled = excluded.settled;
return null;`;
  return routine(`${names.of('follow')}()`, 'trigger', '', body, `${AS_INSTALLER} ${BY_INDEX}`);
}
