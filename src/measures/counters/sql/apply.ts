// The functions that take a statement's entries to their owners. ARCHITECTURE.md has the reasoning.
import { DELTA_TYPE, NETTING_PARTS, netDeltas, RECOUNT_PREFIX } from './deltas.ts';
import { AT_READ_COMMITTED, ISOLATED_SETTINGS, sharedName, usePart, valueBefore } from './text.ts';

/** Has a dot for each of the statement's triggers that is still to come. */
export const OPEN_TRIGGERS_SETTING = usePart('open');
/** With a tier's number, where entries wait for the last of those. */
const QUEUE_SETTING = usePart('queue');
/** No text is long enough to fill the last. */
const QUEUE_TIERS = '0..10';

/** While counters' columns are being written, it is `STORING_HERE`. Once the transaction holds an owner, it is `done`. */
export const STORING_SETTING = `'finder_cache.storing'`;
/** The depth at which the triggers of the next statement run. */
export const NEXT_TRIGGER_DEPTH = '(pg_trigger_depth() + 1)::text';

/** Keeps the caller's search path in `fc_path`, and sets ours. Unlike a function's own, it can be lifted for one statement. */
export const switchSearchPath = (...changes: string[]) =>
  `fc_path := ${valueBefore(`pg_catalog.current_setting('search_path')`, usePart('own path'), ...changes)};`;

/** The application's triggers can answer each update of an owner with more changes. */
const MAX_ROUNDS = 64;

/** For `format`, with a table and a key. */
export const UNDONE_MESSAGE = usePart('undone');

/**
 * Adds `fc_rows` to the queue. A setting is copied as it grows, so a full one spills into the next, which holds four
 * times as much. It keeps a line break, so the first empty setting is the queue's end.
 */
const ENQUEUE = `for fc_tier in ${QUEUE_TIERS} loop fc_rows := coalesce(current_setting(${QUEUE_SETTING} || fc_tier::text, true), '') || (chr(10) || fc_rows);
  exit when set_config(${QUEUE_SETTING} || fc_tier::text,
    case when octet_length(fc_rows) < 1024 << 2 * fc_tier then fc_rows else chr(10) end, true) <> chr(10); end loop;`;

const IS_QUEUED = `current_setting(${QUEUE_SETTING} || '0', true) <> ''`;

/**
 * Each trigger that has rows ends here. All but a statement's last only queue them, as do those that the last one's own
 * updates fire, for its next round. It gives the caller's path back, and returns null for the trigger to return.
 */
const APPLY_FUNCTION = `(fc_all ${DELTA_TYPE}[], fc_rows text, fc_path text) returns ${DELTA_TYPE}
declare fc_d ${DELTA_TYPE}; fc_sums jsonb; fc_missed ${DELTA_TYPE}[]; fc_stored boolean;
  fc_was text; fc_set text; fc_round int; fc_open text; fc_null ${DELTA_TYPE};
begin
  if current_setting(${OPEN_TRIGGERS_SETTING}, true) ^@ '..' then fc_open := substr(current_setting(${OPEN_TRIGGERS_SETTING}), 2);
    if cardinality(fc_all) > 0 then fc_rows := fc_all; ${usePart('enqueue')} end if;
  else loop
    if fc_all[1].t ^@ '_' or fc_rows <> '' or ${IS_QUEUED} then
      fc_all := ${sharedName('resolve')}(fc_all, fc_rows); fc_rows := ''; fc_round := coalesce(fc_round, 0) + 1;
      if fc_round > ${MAX_ROUNDS} then raise triggered_data_change_violation using message = format(${UNDONE_MESSAGE}, fc_d.t, fc_d.k); end if;
    end if;
    for fc_i in 1..coalesce(cardinality(fc_all), 0) loop
      fc_d := fc_all[fc_i]; fc_sums[fc_d.f] := to_jsonb(fc_d.n); ${usePart('checks')} ${usePart('ledgers')}
      continue when fc_d.k = fc_all[fc_i + 1].k and fc_d.t = fc_all[fc_i + 1].t;
      ${usePart('stores')} fc_sums := null;
    end loop;
    exit when (fc_missed is not null or ${IS_QUEUED}) is not true; fc_all := fc_missed; fc_missed := null;
  end loop; end if;
  fc_set := set_config(${OPEN_TRIGGERS_SETTING}, coalesce(fc_open, ''), true) || set_config('search_path', fc_path, true); return fc_null;
end`;

/** Rare work is planned each time, for the sizes at hand. Statistics can be old, so a few keys are always looked up. */
export const USE_CUSTOM_PLANS = usePart('plan afresh');

const QUEUED_DELTAS = `(select ltrim(line, '-')::${DELTA_TYPE}[], count(*) * (1 - 2 * (line ^@ '-')::int)
    from string_to_table(fc_rows, chr(10)) line where line <> '' group by line union all select fc_all, 1) l(each, fc_n), unnest(each) e`;

/** Empties the queue, and turns all entries into plain amounts for owners. */
const RESOLVE_FUNCTION = `(fc_all ${DELTA_TYPE}[], fc_rows text) returns ${DELTA_TYPE}[] ${ISOLATED_SETTINGS} ${usePart('planned once')}
declare fc_marked ${DELTA_TYPE}[]; fc_size int;
begin
  for fc_tier in ${QUEUE_TIERS} loop exit when concat(current_setting(${QUEUE_SETTING} || fc_tier, true)) = '';
    fc_rows := concat(fc_rows, current_setting(${QUEUE_SETTING} || fc_tier), set_config(${QUEUE_SETTING} || fc_tier, '', true)); end loop;
  if fc_rows <> '' then fc_all := ${netDeltas(QUEUED_DELTAS)}; end if;
  fc_size := cardinality(fc_all); ${usePart('climb')}
  if fc_all[1].t ^@ '${RECOUNT_PREFIX}' then ${USE_CUSTOM_PLANS} ${usePart('locks')} ${usePart('recounts')}
    fc_all := ${netDeltas(`(select *, 1 fc_n from unnest(fc_all) where not t ^@ '_') e`)}; end if;
  return fc_all;
end`;

/** Counting afresh needs every commit in sight. An old snapshot has that only if nobody has committed since. */
const REQUIRE_CURRENT_SNAPSHOT = `if not ${AT_READ_COMMITTED} then declare fc_id bigint := pg_snapshot_xmin(pg_current_snapshot())::text; begin
  while pg_visible_in_snapshot(fc_id::text::xid8, pg_current_snapshot()) or pg_xact_status(fc_id::text::xid8) <> 'committed'
  loop fc_id := fc_id + 1; end loop; raise serialization_failure using message =
    'Counters cannot be counted afresh, as others have committed since this transaction began. Use read committed.';
  exception when invalid_parameter_value then null; end; end if;`;

/** The parts that are the same for every definition with an owner. */
export const APPLY_PARTS = {
  open: `'finder_cache.open_${usePart('scope')}'`,
  queue: `'finder_cache.queue_${usePart('scope')}_'`,
  'own path': `pg_catalog.set_config('search_path', ${usePart('path before')} 'pg_temp', true)`,
  storing: `pg_catalog.texteq(pg_catalog.current_setting(${STORING_SETTING}, true), pg_catalog.pg_trigger_depth()::pg_catalog.text)`,
  ...NETTING_PARTS,
  enqueue: ENQUEUE,
  undone: `'A trigger on %s keeps the counters of the row %s from being stored. Have it let them change.'`,
  'planned once': 'set plan_cache_mode = force_generic_plan set enable_seqscan = off',
  'plan afresh': `set local plan_cache_mode = force_custom_plan;
  perform set_config('enable_seqscan', (fc_size > 100)::text, true);`,
  'function:apply': APPLY_FUNCTION,
  'function:resolve': RESOLVE_FUNCTION,
  current: REQUIRE_CURRENT_SNAPSHOT,
};
