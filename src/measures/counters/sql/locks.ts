// Where a change below a key meets a change to what the key belongs to. Each key has a row, found by its hash.
// The user's own rows would not do: they are locked in the statement's order, and for changes that do not matter here.
import { literal, qualified } from '../../../database/postgres/text.ts';
import { SHARED_PREFIX } from '../../../database/reserved-names.ts';
import { STORING } from './apply.ts';
import type { Side } from './foreign-keys.ts';
import type { Parts } from './parts.ts';
import { columnSlots, type Plan } from './plan.ts';
import {
  AT_READ_COMMITTED,
  aliased,
  BY_INDEX,
  columnsAt,
  digest,
  filled,
  list,
  numbered,
  RESTORING,
  shared,
  tableSql,
  use,
} from './text.ts';
import { tidier, tidying } from './tidy.ts';

export const LOCKS = shared('locks');
const TRACES = shared('traces');
const TRAITS = `(fc_ids int8[], fc_last boolean) returns boolean set plan_cache_mode = force_generic_plan ${BY_INDEX}`;

export const needsLocks = (plan: Plan) =>
  plan.chains.some(({ levels, constrained }) => levels.length > 1 || (!constrained && columnSlots(plan).length > 0));

/** Two keys that share a hash only wait for each other. */
export const lockId = (key: readonly string[], place: string) =>
  `hash_record_extended(row(${list(key)}), ${Number.parseInt(digest(place, 6), 16)})`;

/**
 * Takes the sorted keys alone, and says whether that is final. The update keeps out all but those who may hold an owner
 * that this writer needs. The delete keeps out all, and fails at a trace that an old snapshot cannot see.
 */
const CLAIM = `${TRAITS}
declare fc_new boolean; begin
  with t as (insert into ${LOCKS} (id) select unnest(fc_ids) on conflict (id) do update set known = true returning known) select not bool_or(known) into fc_new from t;
  if fc_last then delete from ${LOCKS} where id = any(fc_ids); insert into ${LOCKS} (id) select unnest(fc_ids); end if;
  return fc_new and ${AT_READ_COMMITTED}; end`;

/** Shares the sorted keys, and leaves a trace of each. A transaction that may hold owners waits only in its last pass. */
const PASS = `${TRAITS}
declare fc_id int8; begin
  foreach fc_id in array fc_ids loop loop
    if concat(current_setting(${STORING}, true)) = '' then perform from ${LOCKS} where id = fc_id for share;
    elsif fc_last then perform from ${LOCKS} where id = fc_id for key share;
    else perform from ${LOCKS} where id = fc_id for share skip locked; if not found then return false; end if; end if;
    exit when found; insert into ${LOCKS} (id) values (fc_id) on conflict do nothing; exit when found;
  end loop; end loop;
  insert into ${TRACES} select unnest(fc_ids); return true; end`;

/** A restore of data brings locks that the triggers have made again from the rows before them. */
const ADMIT = `() returns trigger security definer set search_path = pg_catalog, pg_temp
begin return case when not exists (select from ${LOCKS} where id = new.id) then new end; end`;

export function addLocks(parts: Parts): void {
  const others = `select ctid from ${TRACES} where id = new.id and ctid <> new.ctid for update skip locked`;
  parts.function('claim', CLAIM);
  parts.function('pass', PASS);
  parts.function('admit', ADMIT);
  parts.function('prune', tidier(TRACES, `delete from ${TRACES} where ctid = any(array(${others}));`));
  parts.step(
    '1 locks',
    `begin if not exists (select from pg_class where relname = '${SHARED_PREFIX}locks' and relnamespace = ${use('quoted home')}::regnamespace) then
  create table ${LOCKS} (id int8 primary key, known boolean not null default false);
  create trigger ${SHARED_PREFIX}admit before insert on ${LOCKS} for each row when (pg_trigger_depth() = 0 and ${RESTORING}) execute function ${shared('admit')}();
  create table ${TRACES} (id int8 not null references ${LOCKS} on delete cascade); create index on ${TRACES} (id);
  ${tidying(TRACES, `${SHARED_PREFIX}prune`, shared('prune'))} end if; end`,
  );
}

/** For `fill`: adds the locks of a joint's next keys. Its row has the last of those as `key`. */
export function addingLocks(
  schema: string | undefined,
  [to, [table, columns]]: [string, Side],
  after: string[] | undefined,
  size: number,
) {
  const [locks, own, key] = [
    qualified({ schema, name: `${SHARED_PREFIX}locks` }),
    columnsAt('t', columns),
    numbered('b.k', columns),
  ];
  const past = after ? `(${list(own)}) > (${list(after.map(literal))})` : 'true';
  return `with finder_cache_batch as (select ${list(aliased(own, 'k'))}, ${lockId(own, to)} as id from ${tableSql(table)} t
    where ${filled(own)} and ${past} order by ${list(own)} limit ${size}),
  finder_cache_added as (insert into ${locks} (id) select id from finder_cache_batch b
    where (select 1 from ${locks} l where l.id = b.id) is null on conflict do nothing)
  select array[${list(key.map((one) => `${one}::text`))}] as key from finder_cache_batch b order by (${list(key)}) desc limit 1`;
}
