// The table of an owner's counters that have no column. A value is the sum of its rows' amounts.
// One of them, the head, is never folded: it holds what `settle` last reported, and those who must take turns lock it.
import { COUNTER_PREFIX } from '../../../database/reserved-names.ts';
import type { Parts } from './parts.ts';
import { keyOf, type Owner, type Plan } from './plan.ts';
import { BY_INDEX, equal, list, tableLiteral, tableOid, use, useList } from './text.ts';
import { NOW_AND_THEN, tidier, tidying } from './tidy.ts';

/** Tests for the rows of one value. `alias` ends in a dot. */
export const isValue = (plan: Plan, alias: string, key: readonly string[], name: string) =>
  equal([...keyOf(plan, alias), `${alias}name`], [...key, name]);

export const onHead = (plan: Plan) => `on conflict (${list(keyOf(plan), 'name')}) where settled is not null`;

export const ledgerOf = ({ names }: Parts) => `${use('home')}.${names.family}ledger`;

const GRANTEE = `case grantee when 0 then 'public' else grantee::regrole::text end`;

/** Runs a statement for each grant of a table. In `text`, the ledger is `%1$s` and the role `%2$s`. */
const forEachGrant = ({ names }: Parts, table: string, text: string, test: string) =>
  `execute (select concat(string_agg(format(${text}, ${use('quoted home')} || '.${names.family}ledger', ${GRANTEE}), ';'))
  from pg_class c, aclexplode(relacl) where c.oid = ${table} and ${test});`;

/** Whoever may read or write the owners may do so with the ledger, unless policies say which owners. */
function addOwner(parts: Parts, { table }: Owner): void {
  const granting = `case privilege_type when 'SELECT' then 'grant select' else 'grant insert, update' end || ' on %s to %s'`;
  const seesAll = `(not relrowsecurity or grantee in (select oid from pg_roles where rolbypassrls))`;
  parts.step(
    '2 owner',
    `begin create or replace function ${use('home')}.${parts.names.family}owner() returns regclass return ${tableLiteral(table)}::regclass;
  ${forEachGrant(parts, tableOid(table), granting, `privilege_type in ('SELECT', 'UPDATE') and ${seesAll}`)} end`,
  );
}

/** Several definitions share the table, and it outlasts each. An amount of 0 asks for a fold. */
export function addTable(parts: Parts): void {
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
  const oid = `to_regclass(${use('quoted home')} || '.${names.family}ledger')`;
  // Default privileges know nothing of the owner's.
  const closing = plan.owner ? forEachGrant(parts, oid, `'revoke all on %s from %s'`, 'grantee <> relowner') : '';
  if (plan.owner) addOwner(parts, plan.owner);
  parts.step(
    '1 ledger',
    `begin if ${oid} is null then
  create table ${ledger} (${list(key, 'name text not null, amount numeric not null, folded boolean not null default false, settled numeric')});
  create index on ${ledger} (${value}); create unique index on ${ledger} (${value}) where settled is not null;
  ${tidying(ledger, fold, `${use('home')}.${fold}`, `not new.folded and (new.amount = 0 or ${NOW_AND_THEN})`)}
  ${closing} end if; end`,
  );
}

/** For `up`. A ledger is named for its owner's table, so it is renamed with that. */
export const FOLLOW_RENAME = `for id in select left(proname, -5) from pg_proc p join pg_depend on (classid, objid, refobjid) = (p.tableoid, p.oid, root::oid)
  where pronamespace = home and proname ~ '^${COUNTER_PREFIX}.*owner$' and to_regclass(home || '.' || family || 'ledger') is null
loop execute format('alter table %1$s.%2$sledger rename to %3$sledger; alter function %1$s.%2$sfold rename to %3$sfold;
  alter trigger %2$sfold on %1$s.%3$sledger rename to %3$sfold; drop function %1$s.%2$sowner', home, id, family); end loop;`;
