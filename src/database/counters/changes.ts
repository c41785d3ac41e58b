// The function behind a table's triggers, and those that apply what it finds. ARCHITECTURE.md has the reasoning.
import type { TableName } from '../../base/sql.ts';
import { ENTRY, NETTING, netted, RECOUNT } from './entries.ts';
import { SHARED } from './names.ts';
import type { Parts } from './parts.ts';
import { ROW } from './plan.ts';
import { AT_READ_COMMITTED, OWN_SETTINGS, setting, shared, use, useList } from './text.ts';

/** Has a dot for each of the statement's triggers that is still to come. */
const OPEN = use('open');
/** With a digit, where entries wait for the last of those. A setting is copied as it grows, so there are three. */
const QUEUE = use('queue');

/** While counters' columns are being written, it is `STORING_HERE`. Once they have been, it is `done`. */
export const STORING = `'finder_cache.storing'`;
/** The depth at which the triggers of the next statement run. */
export const STORING_HERE = '(pg_trigger_depth() + 1)::text';

/** Unlike a function's own setting, this can be lifted for one statement. */
export const OWN_PATH = use('own path');

/** The application's triggers can answer each update of an owner with more changes. */
const MAX_ROUNDS = 64;

const FEEDS = useList('feeds {self}');
const changed = (...sides: string[]) => netted(`(${sides.join(' union all ')}) ${use('fed')}`);
const [ADDED, REMOVED] = ['select *, 1 fc_n from fc_new', 'select *, -1 fc_n from fc_old'];

/**
 * It is the same for each table but for the parts that it uses. Until it has set the path, it names each schema.
 * A subscriber is sent the effects of a TRUNCATE, and must not repeat them.
 */
const ON_TABLE = `() returns trigger security definer
#variable_conflict use_column
declare fc_set pg_catalog.text; fc_path fc_set%type; fc_jit fc_set%type; fc_open fc_set%type; fc_rows fc_set%type; fc_all ${ENTRY}[];
begin
  if ${use('counted {self}')} ${use('storing')} then return null; end if;
  if pg_catalog.texteq(tg_when, 'BEFORE') then
    fc_set := pg_catalog.set_config(${OPEN}, pg_catalog.concat(pg_catalog.current_setting(${OPEN}, true), '.'), true); return null;
  end if;
  fc_path := pg_catalog.current_setting('search_path'); fc_set := ${OWN_PATH};
  fc_open := concat(current_setting(${OPEN}, true), case when tg_level = 'ROW' or tg_op = 'TRUNCATE' then '.' end);
  if tg_level = 'ROW' then declare ${ROW} pg_catalog.record := coalesce(new, old); begin
    fc_rows := case tg_op when 'DELETE' then '-' else '' end || ${use('row')};
    if tg_op = 'UPDATE' then ${ROW} := old; fc_rows := nullif(fc_rows, ${use('row')}) || chr(10) || '-' || ${use('row')}; end if; end;
  elsif tg_op = 'TRUNCATE' then
    if pg_backend_pid() in (select pid from pg_stat_subscription) is not true then ${use('current')} ${use('truncated {self}')} end if;
  elsif tg_nargs = 0 then
    fc_jit := current_setting('jit'); ${setting(`'jit'`, `'off'`)}
    if tg_op = 'INSERT' then fc_all := ${changed(ADDED)};
    elsif tg_op = 'DELETE' then fc_all := ${changed(REMOVED)};
    else fc_all := ${changed(ADDED, REMOVED)}; end if;
    ${setting(`'jit'`, 'fc_jit')}
  end if;
  if length(fc_open) < 2 then return ${shared('apply')}(fc_all, fc_rows, fc_path); end if;
  fc_rows := concat(fc_rows, nullif(fc_all, array[]::${ENTRY}[]));
  for fc_tier in 0..2 loop exit when fc_rows = '';
    fc_rows := concat(current_setting(${QUEUE} || fc_tier::text, true), chr(10), fc_rows);
    exit when set_config(${QUEUE} || fc_tier::text,
      case when fc_tier = 2 or octet_length(fc_rows) < 2048 << 6 * fc_tier then fc_rows else chr(10) end, true) <> chr(10);
  end loop;
  if tg_level = 'STATEMENT' then ${setting(OPEN, 'substr(fc_open, 2)')} end if;
  ${setting(`'search_path'`, 'fc_path')} return null;
end`;

/** While it runs, the triggers that its own updates fire only queue, for its next round. It gives the caller's path back. */
const APPLY = `(fc_all ${ENTRY}[], fc_rows text, fc_path text) returns ${ENTRY}
declare fc_d ${ENTRY}; fc_sums jsonb; fc_missed ${ENTRY}[]; fc_wanted numeric[]; fc_stored boolean;
  fc_was text; fc_set text; fc_round int;
begin loop
  if fc_all[1].t ^@ '_' or concat(fc_rows, current_setting(${QUEUE} || '0', true)) <> '' then
    fc_round := coalesce(fc_round, 0) + 1; ${setting(OPEN, `'.'`)} fc_all := ${shared('resolve')}(fc_all, fc_rows); fc_rows := '';
    if fc_round > ${MAX_ROUNDS} then raise triggered_data_change_violation using message =
      format('A trigger on %s keeps the counters of the row %s from being stored. Have it let them change.', fc_d.t, fc_d.k); end if;
  end if;
  for fc_i in 1..coalesce(cardinality(fc_all), 0) loop
    fc_d := fc_all[fc_i]; fc_sums[fc_d.f] := to_jsonb(fc_d.n); ${use('checks')} ${use('ledgers')}
    continue when fc_d.k = fc_all[fc_i + 1].k and fc_d.t = fc_all[fc_i + 1].t;
    ${use('stores')} fc_sums := null;
  end loop;
  exit when concat(fc_missed, current_setting(${QUEUE} || '0', true)) = ''; fc_all := fc_missed; fc_missed := null;
end loop; fc_set := set_config(${OPEN}, '', true) || set_config('search_path', fc_path, true); return null; end`;

/** Rare work is planned each time, for the sizes at hand. Statistics can be old, so a few keys are always looked up. */
export const AFRESH = use('plan afresh');

const QUEUED = `(select ltrim(line, '-')::${ENTRY}[], count(*) * (1 - 2 * (line ^@ '-')::int)
    from string_to_table(fc_rows, chr(10)) line where line <> '' group by line union all select fc_all, 1) l(each, fc_n), unnest(each) e`;

/** Empties the queue, and turns all entries into plain amounts for owners. */
const RESOLVE = `(fc_all ${ENTRY}[], fc_rows text) returns ${ENTRY}[] ${OWN_SETTINGS} ${use('planned once')}
declare fc_marked ${ENTRY}[]; fc_size int;
begin
  for fc_tier in 0..2 loop fc_rows := concat(fc_rows, current_setting(${QUEUE} || fc_tier, true), set_config(${QUEUE} || fc_tier, '', true)); end loop;
  if fc_rows <> '' then fc_all := ${netted(QUEUED)}; end if;
  fc_size := cardinality(fc_all); ${use('climb')}
  if fc_all[1].t ^@ '${RECOUNT}' then ${AFRESH} ${use('locks')} ${use('recounts')}
    fc_all := ${netted(`(select *, 1 fc_n from unnest(fc_all) where not t ^@ '_') e`)}; end if;
  return fc_all;
end`;

/** Counting afresh needs every commit in sight. An old snapshot has that only if nobody has committed since. */
const CURRENT = `if not ${AT_READ_COMMITTED} then declare fc_id bigint := pg_snapshot_xmin(pg_current_snapshot())::text; begin
  while pg_visible_in_snapshot(fc_id::text::xid8, pg_current_snapshot()) or pg_xact_status(fc_id::text::xid8) <> 'committed'
  loop fc_id := fc_id + 1; end loop; raise serialization_failure using message =
    'Counters cannot be counted afresh, as others have committed since this transaction began. Use read committed.';
  exception when invalid_parameter_value then null; end; end if;`;

/** The parts that are the same for every definition with an owner. */
export const APPLYING = {
  shared: `${use('home')}.${SHARED}`,
  open: `'finder_cache.open_${use('scope')}'`,
  queue: `'finder_cache.queue_${use('scope')}_'`,
  'own path': `pg_catalog.set_config('search_path', pg_catalog.concat_ws(',', ${useList('quoted path')}, 'pg_temp'), true)`,
  storing: `pg_catalog.texteq(pg_catalog.current_setting(${STORING}, true), pg_catalog.concat(pg_catalog.pg_trigger_depth()))`,
  row: `${use('select {self}')} array[${FEEDS}]::${ENTRY}[]::text ${use('from {self}')}`,
  fed: `${ROW}, lateral (values ${FEEDS}) e(t, k, f, n)`,
  ...NETTING,
  'planned once': 'set plan_cache_mode = force_generic_plan set enable_seqscan = off',
  'plan afresh': `set local plan_cache_mode = force_custom_plan;
  perform set_config('enable_seqscan', (fc_size > 100)::text, true);`,
  'on table': ON_TABLE,
  'function:apply': APPLY,
  'function:resolve': RESOLVE,
  current: CURRENT,
};

/** Has each changed row of the table, as `ROW`, send entries. Definitions that give the same `member` send them once. */
export function feed(parts: Parts, table: TableName, member: string, entries: string): void {
  const id = parts.names.table(table);
  parts.set(`feeds ${id}:${member}`, entries);
  if (parts.plan.unproven.length === 0) return;
  // Raw SQL may name a bare column, which only a query can find in a row trigger's record.
  parts.set(`select ${id}`, '(select');
  parts.set(`from ${id}`, `from (select ${ROW}.*) ${ROW})`);
}
