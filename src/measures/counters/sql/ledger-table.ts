// The ledger is the table for an owner's counters that have no column. A value is the sum of its rows' amounts, so
// writers only insert, and a commit now and then folds a value's rows into one.
// A value can have one "head" row, in which `settled` is not null. It is never folded: it holds what `settle` last
// reported, and `reset`, `repair` and `settle` lock it to take turns.
import { COUNTER_PREFIX } from '../../../database/reserved-names.ts';
import type { DefinitionParts } from './parts.ts';
import { type CounterPlan, ledgerKey, type OwnerTable } from './plan.ts';
import { allEqual, commaList, FORCE_INDEX_SCAN, tableLiteral, tableOid, usePart, usePartList } from './text.ts';
import { createTidyTrigger, NOW_AND_THEN, tidyFunction } from './tidy.ts';

/** An SQL test for the ledger rows of one owner's counter. `alias` ends in a dot. */
export const isRowOfValue = (plan: CounterPlan, alias: string, key: readonly string[], name: string) =>
  allEqual([...ledgerKey(plan, alias), `${alias}name`], [...key, name]);

/** The start of an `on conflict` clause for an insert of a head row that may exist already. */
export const onHeadConflict = (plan: CounterPlan) =>
  `on conflict (${commaList(ledgerKey(plan), 'name')}) where settled is not null`;

/** The ledger's name in installed SQL. */
export const ledgerTableOf = ({ names }: DefinitionParts) => `${usePart('home')}.${names.family}ledger`;

const GRANTEE = `case grantee when 0 then 'public' else grantee::regrole::text end`;

/**
 * PL/pgSQL that runs `text` for each grant on `table` that meets `test`. In `text`, the ledger is `%1$s` and the
 * grantee `%2$s`.
 */
const forEachGrant = ({ names }: DefinitionParts, table: string, text: string, test: string) =>
  `execute (select concat(string_agg(format(${text}, ${usePart('quoted home')} || '.${names.family}ledger', ${GRANTEE}), ';'))
  from pg_class c, aclexplode(relacl) where c.oid = ${table} and ${test});`;

/**
 * Adds the step of `up` that ties the ledger to its owner's table. The function `owner()` depends on that table, so a
 * later `up` can find the ledger after a rename. Roles that may select or update owners get the same access to the
 * ledger, unless row-level security limits which owners they see.
 */
function addOwnerLinkAndGrants(parts: DefinitionParts, { table }: OwnerTable): void {
  const granting = `case privilege_type when 'SELECT' then 'grant select' else 'grant insert, update' end || ' on %s to %s'`;
  const seesAll = `(not relrowsecurity or grantee in (select oid from pg_roles where rolbypassrls))`;
  parts.installStep(
    '2 owner',
    `begin create or replace function ${usePart('home')}.${parts.names.family}owner() returns regclass return ${tableLiteral(table)}::regclass;
  ${forEachGrant(parts, tableOid(table), granting, `privilege_type in ('SELECT', 'UPDATE') and ${seesAll}`)} end`,
  );
}

/**
 * Adds the ledger table, its `fold` trigger, and this definition's `total` function, which reads one value. The owner's
 * definitions share the table, so `up` creates it only if it is missing. Inserting an amount of 0 forces a fold.
 */
export function addLedgerTable(parts: DefinitionParts): void {
  const { plan, names } = parts;
  const [ledger, fold, value] = [ledgerTableOf(parts), `${names.family}fold`, commaList(ledgerKey(plan), 'name')];
  const types = plan.owner?.key.map((column) => parts.typeOf((plan.owner as OwnerTable).table, column)) ?? [];
  const own = isRowOfValue(plan, 'l.', ledgerKey(plan, 'new.'), 'new.name');
  parts.set(
    `folding ${names.ownerTag}`,
    `fc_rows := array(select ctid from ${ledger} l where ${own} and settled is null for update skip locked);
  if cardinality(fc_rows) > 1 or new.amount = 0 then with gone as (delete from ${ledger} where ctid = any(fc_rows) returning amount)
    insert into ${ledger} select ${commaList(ledgerKey(plan, 'new.'), 'new.name')}, sum(amount), true from gone having sum(amount) <> 0; end if;`,
  );
  parts.ownFunction(fold, tidyFunction(ledger, usePart(`folding ${names.ownerTag}`)));
  parts.ownFunction(
    `${names.prefix}total`,
    `(${commaList('fc_name text', ...types.map(({ type }, i) => `fc_k${i} ${type}`))}) returns numeric stable set search_path = ${usePartList('path')}, pg_temp set jit = off ${FORCE_INDEX_SCAN}
begin return (select coalesce(sum(amount), 0) from ${ledger} l where ${isRowOfValue(plan, 'l.', ledgerKey(plan, 'fc_'), 'fc_name')}); end`,
  );
  const key = types.map(({ collated }, i) => `k${i} ${collated} not null`);
  const oid = `to_regclass(${usePart('quoted home')} || '.${names.family}ledger')`;
  // Default privileges could open the ledger to roles that cannot read the owners, so a new ledger's grants are
  // revoked.
  const revokeDefaults = plan.owner
    ? forEachGrant(parts, oid, `'revoke all on %s from %s'`, 'grantee <> relowner')
    : '';
  if (plan.owner) addOwnerLinkAndGrants(parts, plan.owner);
  parts.installStep(
    '1 ledger',
    `begin if ${oid} is null then
  create table ${ledger} (${commaList(key, 'name text not null, amount numeric not null, folded boolean not null default false, settled numeric')});
  create index on ${ledger} (${value}); create unique index on ${ledger} (${value}) where settled is not null;
  ${createTidyTrigger(ledger, fold, `${usePart('home')}.${fold}`, `not new.folded and (new.amount = 0 or ${NOW_AND_THEN})`)}
  ${revokeDefaults} end if; end`,
  );
}

/** For `up`: a ledger is named after its owner's table, so this renames it if that table has been renamed. */
export const RENAME_LEDGER_WITH_OWNER = `for id in select left(proname, -5) from pg_proc p join pg_depend on (classid, objid, refobjid) = (p.tableoid, p.oid, root::oid)
  where pronamespace = home and proname ~ '^${COUNTER_PREFIX}.*owner$' and to_regclass(home || '.' || family || 'ledger') is null
loop execute format('alter table %1$s.%2$sledger rename to %3$sledger; alter function %1$s.%2$sfold rename to %3$sfold;
  alter trigger %2$sfold on %1$s.%3$sledger rename to %3$sfold; drop function %1$s.%2$sowner', home, id, family); end loop;`;
