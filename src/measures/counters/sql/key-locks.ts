// The locks that order a write below a middle row (a new sale of a post) against a move of that row (the post changes
// category). The first takes the key shared and the second exclusively, so whichever comes later sees the other's
// change. A lock is a row of our own table, found by the key's hash. The user's own rows would not do: they are locked
// in the statement's order, and also for changes that do not matter here.
import { hexDigest } from '../../../base/hex-digest.ts';
import { quoteLiteral, quoteTableName } from '../../../database/postgres/quoting.ts';
import { SHARED_PREFIX } from '../../../database/reserved-names.ts';
import { STORING_SETTING } from './apply.ts';
import type { TableColumns } from './foreign-keys.ts';
import type { DefinitionParts } from './parts.ts';
import { type CounterPlan, columnSlots } from './plan.ts';
import {
  AT_READ_COMMITTED,
  aliasNumbered,
  allNotNull,
  columnsAt,
  commaList,
  FORCE_INDEX_SCAN,
  IS_RESTORING,
  numberedNames,
  sharedName,
  tableOrView,
  usePart,
} from './text.ts';
import { createTidyTrigger, tidyFunction } from './tidy.ts';

export const LOCKS_TABLE = sharedName('locks');
/** Holds a row for each shared lock that was taken, with a foreign key to the lock. It stores no values. */
const TRACES_TABLE = sharedName('traces');
const LOCK_FUNCTION_HEADER = `(fc_ids int8[], fc_last boolean) returns boolean set plan_cache_mode = force_generic_plan ${FORCE_INDEX_SCAN}`;

/** Whether the plan has a join step, or has columns whose rows have no foreign key to their owner. */
export const needsKeyLocks = (plan: CounterPlan) =>
  plan.chains.some(({ levels, constrained }) => levels.length > 1 || (!constrained && columnSlots(plan).length > 0));

/** The id of a key's lock at one address. A collision is harmless: the two keys only wait for each other. */
export const lockId = (key: readonly string[], address: string) =>
  `hash_record_extended(row(${commaList(key)}), ${Number.parseInt(hexDigest(address, 6), 16)})`;

/**
 * `claim`, which locks sorted keys exclusively, in two stages. The upsert blocks all writers except those that may hold
 * an owner which this one needs. In the last pass, the delete blocks those too. At repeatable read and above, the
 * delete's cascade raises a serialization error at a trace that the snapshot cannot see.
 * It returns true if no second pass is needed: all lock rows are new, and the transaction is at read committed.
 */
const LOCK_EXCLUSIVE_FUNCTION = `${LOCK_FUNCTION_HEADER}
declare fc_new boolean; begin
  with t as (insert into ${LOCKS_TABLE} (id) select unnest(fc_ids) on conflict (id) do update set known = true returning known) select not bool_or(known) into fc_new from t;
  if fc_last then delete from ${LOCKS_TABLE} where id = any(fc_ids); insert into ${LOCKS_TABLE} (id) select unnest(fc_ids); end if;
  return fc_new and ${AT_READ_COMMITTED}; end`;

/**
 * `pass`, which locks sorted keys shared, inserts any lock row that is missing, and leaves a trace of each.
 * A transaction that may hold owners could be what an exclusive locker waits for. So in the first pass it returns false
 * rather than wait, and in the last it takes a weaker lock, which only the delete in `claim` conflicts with.
 */
const LOCK_SHARED_FUNCTION = `${LOCK_FUNCTION_HEADER}
declare fc_id int8; begin
  foreach fc_id in array fc_ids loop loop
    if concat(current_setting(${STORING_SETTING}, true)) = '' then perform from ${LOCKS_TABLE} where id = fc_id for share;
    elsif fc_last then perform from ${LOCKS_TABLE} where id = fc_id for key share;
    else perform from ${LOCKS_TABLE} where id = fc_id for share skip locked; if not found then return false; end if; end if;
    exit when found; insert into ${LOCKS_TABLE} (id) values (fc_id) on conflict do nothing; exit when found;
  end loop; end loop;
  insert into ${TRACES_TABLE} select unnest(fc_ids); return true; end`;

/**
 * `admit`, a trigger that skips duplicate lock rows during a data-only restore. The dump brings lock rows that our
 * triggers have already made again from the rows that were restored before them.
 */
const SKIP_DUPLICATE_FUNCTION = `() returns trigger security definer set search_path = pg_catalog, pg_temp
begin return case when not exists (select from ${LOCKS_TABLE} where id = new.id) then new end; end`;

/** Adds the lock functions, and the step of `up` that creates both tables. `prune` deletes a lock's other traces. */
export function addKeyLocks(parts: DefinitionParts): void {
  const others = `select ctid from ${TRACES_TABLE} where id = new.id and ctid <> new.ctid for update skip locked`;
  parts.sharedFunction('claim', LOCK_EXCLUSIVE_FUNCTION);
  parts.sharedFunction('pass', LOCK_SHARED_FUNCTION);
  parts.sharedFunction('admit', SKIP_DUPLICATE_FUNCTION);
  parts.sharedFunction(
    'prune',
    tidyFunction(TRACES_TABLE, `delete from ${TRACES_TABLE} where ctid = any(array(${others}));`),
  );
  parts.installStep(
    '1 locks',
    `begin if not exists (select from pg_class where relname = '${SHARED_PREFIX}locks' and relnamespace = ${usePart('quoted home')}::regnamespace) then
  create table ${LOCKS_TABLE} (id int8 primary key, known boolean not null default false);
  create trigger ${SHARED_PREFIX}admit before insert on ${LOCKS_TABLE} for each row when (pg_trigger_depth() = 0 and ${IS_RESTORING}) execute function ${sharedName('admit')}();
  create table ${TRACES_TABLE} (id int8 not null references ${LOCKS_TABLE} on delete cascade); create index on ${TRACES_TABLE} (id);
  ${createTidyTrigger(TRACES_TABLE, `${SHARED_PREFIX}prune`, sharedName('prune'))} end if; end`,
  );
}

/**
 * The statement with which `fill` inserts the lock rows of a join step's next `size` keys. It returns the batch's last
 * key as `key`, or no row at the end.
 */
export function lockBatchSql(
  schema: string | undefined,
  [address, [table, columns]]: [string, TableColumns],
  after: string[] | undefined,
  size: number,
) {
  const [locks, own, key] = [
    quoteTableName({ schema, name: `${SHARED_PREFIX}locks` }),
    columnsAt('t', columns),
    numberedNames('b.k', columns),
  ];
  const past = after ? `(${commaList(own)}) > (${commaList(after.map(quoteLiteral))})` : 'true';
  return `with finder_cache_batch as (select ${commaList(aliasNumbered(own, 'k'))}, ${lockId(own, address)} as id from ${tableOrView(table)} t
    where ${allNotNull(own)} and ${past} order by ${commaList(own)} limit ${size}),
  finder_cache_added as (insert into ${locks} (id) select id from finder_cache_batch b
    where (select 1 from ${locks} l where l.id = b.id) is null on conflict do nothing)
  select array[${commaList(key.map((one) => `${one}::text`))}] as key from finder_cache_batch b order by (${commaList(key)}) desc limit 1`;
}
