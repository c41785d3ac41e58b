// `up` and `down`. Each is one statement, so it happens whole or not at all, in a transaction or outside one.
import { literal, oidOf, qualified } from '../postgres/text.ts';
import { climbFunction, fillJoints } from './climb.ts';
import { columnNames, fillOwnerLocks, guardFunction, mendColumns, storeFunction, storing } from './columns.ts';
import { dropLedger, dropOlder, findOlder, lockTables, VARIABLES } from './installed.ts';
import { createLedger, dropOwnerless, followFunction, mendLedger, namesOf, totalFunction } from './ledger.ts';
import { lockSql } from './locks.ts';
import { isNoNumber, refuseNaN, rowsFrom, valueNames } from './measure.ts';
import { MIGRATION_MARK, Names } from './names.ts';
import { columnSlots, hasLedger, ledgerSlots, type Owner, type Plan, ROW } from './plan.ts';
import { queueSql, SCOPE } from './queue.ts';
import { shortened } from './shorten.ts';
import { AT_READ_COMMITTED, columnsAt, dollarQuoted, executing, lines, list, routine, tableOid } from './text.ts';
import { triggersOf } from './triggers.ts';

/** SQLSTATE object_not_in_prerequisite_state. */
export const NOT_READY = '55000';

/** Counting afresh needs every commit in sight. An old snapshot has that only if nobody has committed since. */
const REQUIRE_CURRENT = `if not ${AT_READ_COMMITTED} then
  declare fc_id int8 := pg_snapshot_xmax(pg_current_snapshot())::text;
  begin
    if not exists (select from pg_snapshot_xip(pg_current_snapshot()) x where pg_xact_status(x) = 'committed') then
      while pg_xact_status(fc_id::text::xid8) <> 'committed' loop fc_id := fc_id + 1; end loop;
    end if;
    raise serialization_failure using message =
      'Counters cannot be counted afresh, as others have committed since this transaction began. Use read committed.';
  exception when invalid_parameter_value then null;
  end;
end if;`;

export const ownerOid = ({ owner }: Plan) => (owner ? oidOf(owner.table) : 'null');

/** Every read calls it, so that none can miss a dropped or disabled trigger. */
function readyFunction(plan: Plan, names: Names, relied: string | undefined): string {
  // Statement triggers have an argument where there is a row trigger too.
  const intact = triggersOf(plan, names).map(
    ({
      table,
      count,
    }) => ` or not coalesce((select count(*) >= ${count} + bool_or(tgnargs > 0)::int and bool_and(tgenabled in ('O', 'A'))
    from pg_trigger where tgrelid = ${oidOf(table)} and tgname ^@ '${names.own}' and right(tgname, 8) = '${SCOPE}'), false)`,
  );
  // Under another search path, the caller's owners may not be those that have the triggers.
  const isOther = `fc_signature <> '${plan.signature}' or fc_owner is distinct from ${ownerOid(plan)}`;
  const body = `if ${isOther}${intact.join('')}${relied ? ` or not (${relied})` : ''} then
  raise sqlstate '${NOT_READY}' using message = '${names.own}ready: the triggers are missing or out of date';
end if;
return true;`;
  return routine(
    `${names.of('ready')}(fc_signature text, fc_owner regclass)`,
    'boolean',
    '',
    body,
    'stable set search_path from current',
  );
}

/** Lets PostgreSQL name a missing column, and refuse raw SQL that an index could not have. */
function probes(plan: Plan, names: Names): string[] {
  const { owner, chains, unproven } = plan;
  if (!owner) return [];
  const own = list(columnsAt('o', [...owner.key, ...columnNames(plan)]));
  const reads = [`select ${own} from ${qualified(owner.table)} o`, ...chains.map((chain) => rowsFrom(chain, 0))];
  const copy = `${names.home}${ROW}`;
  const proofs = unproven.map(
    ({ table, test }) => `begin
${executing(`create table ${copy} (like ${qualified(table)}); create index on ${copy} ((1)) where ${test}; drop table ${copy};`)}
exception when invalid_object_definition or feature_not_supported then raise feature_not_supported using message =
  'A counter''s where depends on more than its row, such as the time zone. Use aggregates for it.';
end;`,
  );
  return [executing(lines(reads.map((read) => `${read} limit 0;`))), ...proofs];
}

function objects(plan: Plan, names: Names, relied: string | undefined): string {
  const { owner, chains } = plan;
  const hasColumns = columnSlots(plan).length > 0;
  const hasJoints = chains.some(({ levels }) => levels.length > 1);
  return lines(
    readyFunction(plan, names, relied),
    hasLedger(plan) && totalFunction(plan, names),
    owner && routine(`${names.of('current')}()`, 'void', '', REQUIRE_CURRENT),
    owner && hasLedger(plan) && followFunction(plan, names, owner),
    (hasColumns || hasJoints) && lockSql(names, { shared: hasJoints }),
    chains.length > 0 && [...queueSql(names), climbFunction(plan, names), storeFunction(plan, names)],
    hasColumns && guardFunction(plan, names),
    triggersOf(plan, names).map((triggers) => triggers.functions()),
  );
}

/** Whoever may read or write the owners may do so with the ledger, unless policies say which owners. */
function grants({ table }: Owner, { ledger }: Names): string {
  const rights = `case privilege_type when 'SELECT' then 'select' else 'insert, update' end`;
  const role = `case grantee when 0 then 'public' else grantee::regrole::text end`;
  return `for fc_text in select format('grant %s on %s to %s', ${rights}, ${literal(ledger)}, ${role})
  from pg_class c, aclexplode(relacl) where c.oid = ${tableOid(table)} and not relrowsecurity and privilege_type in ('SELECT', 'UPDATE')
loop execute fc_text; end loop;`;
}

/** What a counter's first `up` finds is no change for `settle` to report. */
function fill(plan: Plan, names: Names): string {
  const { owner } = plan;
  const [columns, ledger] = [columnSlots(plan), ledgerSlots(plan)];
  const isNew = `name not in (select name from ${names.ledger} group by name)`;
  const checked = (statement: string, values: readonly string[]) =>
    lines(
      executing(`${statement} select bool_or(${values.map(isNoNumber).join(' or ')}) from gap`, 'fc_wrong'),
      refuseNaN('fc_wrong'),
    );
  const locks = lines(fillJoints(plan, names), columns.length > 0 && fillOwnerLocks(plan, names));
  return lines(
    locks && executing(locks),
    columns.length > 0 && storing(names, checked(mendColumns(plan, columns), valueNames(columns))),
    ledger.length > 0 && checked(mendLedger(plan, names, ledger, { settled: isNew }), ['actual']),
    owner && hasLedger(plan) && [dropOwnerless(plan, names, owner), grants(owner, names)],
  );
}

/** Functions keep the search path that they were made under. Temporary tables come last in it, or one could stand in. */
const PIN_PATH = `perform set_config('search_path',
  (select concat_ws(', ', string_agg(quote_ident(name), ', '), 'pg_temp') from unnest(current_schemas(false)) name), true);`;

/** `relied` tests the foreign keys without which this plan would be wrong. */
const install = (plan: Plan, names: Names, relied?: string) =>
  lines(
    executing(objects(plan, names, relied)),
    fill(plan, names),
    triggersOf(plan, names).map((triggers) => triggers.create()),
  );

function installShortest(plan: Plan, names: Names): string {
  const short = shortened(plan);
  if (!short) return install(plan, names);
  return lines(
    `if ${short.relied} then`,
    install(short.plan, names, short.relied),
    'else',
    install(plan, names),
    'end if;',
  );
}

function up(plan: Plan, names: Names): string {
  const ready = `${names.of('ready')}(text, regclass)`;
  const measured = ledgerSlots(plan);
  const note = `jsonb_build_object('signature', '${plan.signature}',
  'names', ${namesOf(plan, [...plan.slots.keys()])}, 'measured', ${namesOf(plan, measured)})`;
  const inLedger = plan.slots.flatMap(({ name, column }) => (column === undefined ? name : []));
  return lines(
    `fc_security := current_setting('row_security');`,
    PIN_PATH,
    `perform set_config('row_security', 'off', true);`,
    findOlder(plan, names),
    lockTables(plan, names, `case when cardinality(fc_olds) > 0 then 'access exclusive' else 'exclusive' end`),
    plan.owner && REQUIRE_CURRENT,
    probes(plan, names),
    dropOlder(names, inLedger),
    hasLedger(plan) &&
      `if to_regclass(${literal(names.ledger)}) is null then ${executing(createLedger(plan, names))} end if;`,
    installShortest(plan, names),
    `execute format('comment on function %s is %L', ${literal(ready)}, ${note});`,
    `perform set_config('search_path', fc_path, true), set_config('row_security', fc_security, true);`,
  );
}

const down = (plan: Plan, names: Names) =>
  lines(
    findOlder(plan, names),
    lockTables(undefined, names, `'access exclusive'`),
    dropOlder(names, []),
    dropLedger(plan, names),
  );

/** MikroORM cuts a script at its empty lines. */
function block(variables: string, body: string): string {
  const code = ` /* ${MIGRATION_MARK} */\ndeclare ${variables};\nbegin\n${body}\nend\n`;
  return `do ${dollarQuoted(code.replace(/\n\s*\n/g, '\n'))};`;
}

export function migrationOf(plan: Plan): { up: string; down: string } {
  const names = new Names(plan);
  const more = 'fc_set text; fc_storing text; fc_security text; fc_by_row boolean; fc_wrong boolean';
  return { up: block(`${VARIABLES}; ${more}`, up(plan, names)), down: block(VARIABLES, down(plan, names)) };
}
