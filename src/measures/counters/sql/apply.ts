// The installed functions `apply` and `resolve`, which take a statement's deltas to their owners. One statement can
// fire several triggers, as an upsert or a cascade does. All but the last queue their deltas in transaction-local
// settings, and the last applies them together. ARCHITECTURE.md has the reasoning.
import { DELTA_TYPE, NETTING_PARTS, netDeltas, RECOUNT_PREFIX } from './deltas.ts';
import { AT_READ_COMMITTED, ISOLATED_SETTINGS, sharedName, usePart, valueBefore } from './text.ts';

/** The setting that holds a dot for each of the statement's AFTER triggers that has yet to call `apply`. */
export const OPEN_TRIGGERS_SETTING = usePart('open');
/**
 * The stem of the settings in which deltas wait for the statement's last trigger. A tier's number completes the name.
 */
const QUEUE_SETTING = usePart('queue');
/** The last tier would hold 1 GB, which no text reaches. */
const QUEUE_TIERS = '0..10';

/**
 * The setting that tells our own updates of counter columns from anybody else's. During such an update it is
 * `NEXT_TRIGGER_DEPTH`. Otherwise it is `done` if the transaction may hold a lock on an owner, and empty if not.
 */
export const STORING_SETTING = `'finder_cache.storing'`;
/** The `pg_trigger_depth()` that the triggers of the next statement will see. */
export const NEXT_TRIGGER_DEPTH = '(pg_trigger_depth() + 1)::text';

/**
 * PL/pgSQL that saves the caller's search path in `fc_path`, sets ours, and runs the `changes`. Unlike a function's
 * `SET` clause, this can be undone for one statement, which the update of an owner needs.
 */
export const switchSearchPath = (...changes: string[]) =>
  `fc_path := ${valueBefore(`pg_catalog.current_setting('search_path')`, usePart('own path'), ...changes)};`;

/** Stops an endless loop, in which the application's triggers answer each update of an owner with more changes. */
const MAX_ROUNDS = 64;

/** The error for an owner whose trigger undoes the update of its counters. `format` takes its table and key. */
export const UNDONE_MESSAGE = usePart('undone');

/**
 * Appends `fc_rows` to the queue. A setting is copied each time that it grows, so a full tier spills into the next,
 * which holds four times as much. A tier that has spilled keeps a line break, so the first empty tier ends the queue.
 */
const ENQUEUE = `for fc_tier in ${QUEUE_TIERS} loop fc_rows := coalesce(current_setting(${QUEUE_SETTING} || fc_tier::text, true), '') || (chr(10) || fc_rows);
  exit when set_config(${QUEUE_SETTING} || fc_tier::text,
    case when octet_length(fc_rows) < 1024 << 2 * fc_tier then fc_rows else chr(10) end, true) <> chr(10); end loop;`;

const IS_QUEUED = `current_setting(${QUEUE_SETTING} || '0', true) <> ''`;

/**
 * `apply`, with which the AFTER triggers end. If more triggers are to come, it only queues its deltas. The last call
 * goes through all deltas in order: it inserts those for the ledger, and updates each owner once with its sums.
 * Those updates can fire triggers that queue more deltas, or can miss their owner. Either starts another round. It
 * restores the caller's search path, and returns a null for the trigger to return.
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

/**
 * Switches to planning each statement for the sizes at hand, which suits rare work. Statistics can be out of date, so
 * sequential scans stay off unless there are more than 100 deltas.
 */
export const USE_CUSTOM_PLANS = usePart('plan afresh');

/**
 * A `from` list of the queue's deltas and those in `fc_all`. Equal lines are parsed once, and a minus negates a line.
 */
const QUEUED_DELTAS = `(select ltrim(line, '-')::${DELTA_TYPE}[], count(*) * (1 - 2 * (line ^@ '-')::int)
    from string_to_table(fc_rows, chr(10)) line where line <> '' group by line union all select fc_all, 1) l(each, fc_n), unnest(each) e`;

/**
 * `resolve`, which `apply` calls when there is a queue or a special delta. It empties the queue, propagates deltas
 * through the join steps, and recounts the marked owners. It returns only plain amounts for owners.
 */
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

/**
 * PL/pgSQL that runs before a recount, which must see every commit. At repeatable read and above, it raises a
 * serialization error if any transaction has committed since the snapshot. It tries transaction ids in turn, until
 * `pg_xact_status` refuses one that lies in the future.
 */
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
