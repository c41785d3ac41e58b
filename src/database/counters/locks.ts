// Where a change below a key meets a change to what the key belongs to. Each key has a row, found by its hash.
// The user's own rows would not do: they are locked in the statement's order, and for changes that do not matter here.
import type { Names } from './names.ts';
import { AT_READ_COMMITTED, list, routine } from './text.ts';
import { tidier } from './tidy.ts';

/** `joint` numbers the place in the plan. Two keys that share a hash only wait for each other. */
export const lockId = (key: readonly string[], joint: number) => `hash_record_extended(row(${list(key)}), ${joint})`;

/** Takes the keys for this transaction alone, and says whether all are new. The ids come sorted, as for `pass`. */
function claim(names: Names): string {
  const locks = names.of('locks');
  const body = `with t as (
  insert into ${locks} (id) select unnest(fc_ids) on conflict (id) do update set known = true returning known
) select not bool_or(known) into fc_new from t;
if ${AT_READ_COMMITTED} then return fc_new; end if;
if not fc_new or (select count(*) from ${locks} where id = any(fc_ids)) > cardinality(fc_ids) then
  delete from ${locks} where id = any(fc_ids);
  insert into ${locks} (id) select unnest(fc_ids);
end if;
return fc_new;`;
  return routine(`${names.of('claim')}(fc_ids int8[])`, 'boolean', 'fc_new boolean', body);
}

/**
 * Shares the keys, and leaves a trace of each. A later `claim` whose snapshot cannot see this transaction's rows
 * deletes the lock, and the foreign key's cascade then fails on the trace with a serialization error.
 */
function pass(names: Names): string {
  const locks = names.of('locks');
  const body = `foreach fc_id in array fc_ids loop
  loop
    perform from ${locks} where id = fc_id for share;
    exit when found;
    insert into ${locks} (id) values (fc_id) on conflict do nothing;
    exit when found;
  end loop;
end loop;
insert into ${names.of('traces')} select unnest(fc_ids);
return false;`;
  return routine(`${names.of('pass')}(fc_ids int8[])`, 'boolean', 'fc_id int8', body);
}

export function lockSql(names: Names, { shared }: { shared: boolean }): string[] {
  const [locks, traces] = [names.of('locks'), names.of('traces')];
  const table = `create table ${locks} (id int8 primary key, known boolean not null default false);`;
  if (!shared) return [table, claim(names)];
  const others = `select ctid from ${traces} where id = new.id and ctid <> new.ctid for update skip locked`;
  return [
    table,
    `create table ${traces} (id int8 not null references ${locks} on delete cascade);`,
    `create index on ${traces} (id);`,
    ...tidier(traces, `${names.own}prune`, names, `delete from ${traces} where ctid = any(array(${others}));`),
    claim(names),
    pass(names),
  ];
}
