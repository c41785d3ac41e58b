// Finding, locking and removing what an earlier `up` has installed, of either version.
// The texts are the same for every definition: they read the variables that `migration.ts` declares.
import { PREFIX, SHARED } from './names.ts';
import { NOT_READY } from './triggers.ts';

/** Each installed definition in a schema, as the `prefix` of its names and its `note`. */
export const definitionsIn = (home: string) =>
  `(select left(proname, -5), case when proname ~ 'parts$' then substr(prosrc, 4) else obj_description(oid, 'pg_proc') end::jsonb
  from pg_proc where ${home} and proname ~ '^${PREFIX}.*(parts|ready)$') d(prefix, note)`;

/** The definitions that share a counter's name with this one go: `olds` gets their prefixes, and `gone` their notes. */
export const FIND_OLDER = `ledger := to_regclass(home || '.' || family || 'ledger');
for id, noted in select * from ${definitionsIn('pronamespace = home')} loop
  if id = mine or id ^@ family and jsonb_exists_any(noted->'names', counters) then olds := olds || id; gone := gone || noted;
  elsif to_regproc(home || '.' || id || 'ready') is not null then parts := parts || coalesce(noted, '{}'); end if;
end loop;`;

const ROLE = `substr(proname, ${SHARED.length + 1})`;

/**
 * Takes all the tables or none. It gives way before a writer that waits for it would look for a deadlock, so that
 * writer is not chosen as the victim. The session's `lock_timeout` bounds all attempts together.
 */
export const LOCK_TABLES = `tables := array(select unnest(tables) union select tgrelid from pg_trigger join pg_proc p on p.oid = tgfoid where pronamespace = home
  and (proname ^@ any(olds) or jsonb_build_object('function:' || ${ROLE}, '{flush}') <@ any(gone)) order by 1) || ledger;
loop turn := clock_timestamp() + least(current_setting('deadlock_timeout')::interval / 2, nullif(patience, '0')::interval);
  begin foreach one in array array_remove(tables, null) loop
    perform set_config('lock_timeout', greatest(1, 1000 * extract(epoch from turn - clock_timestamp()))::int::text, true);
    execute format('lock table %s in %s exclusive mode', one, case when olds is not null then 'access' end); end loop; exit;
  exception when lock_not_available then
    if patience <> '0' and clock_timestamp() - began > patience::interval then raise; end if;
    tables := one || array_remove(tables, one); perform pg_sleep(0.05); end;
end loop; perform set_config('lock_timeout', patience, true);`;

/** A definition whose triggers are not whole has missed changes, or lost its tables. It has no part until its own `up`. */
export const RETIRE_BROKEN = `for part in select oid::regproc from pg_proc where pronamespace = home and proname ^@ '${PREFIX}' and proargnames[1] = 'signature' loop
  begin execute format('select %s('''', null)', part); exception when sqlstate '${NOT_READY}' then execute 'drop function ' || part; end;
end loop;`;

/**
 * With all that no part asks for any more: the locks go with `claim`, and triggers with their functions. A table cannot
 * be dropped while this transaction has a tidying of it to do. Manual values stay, as nothing could bring them back.
 */
export const DROP_OLDER = `if ledger is not null then execute format('delete from %s where name = any($1) and name <> all($2)', ledger)
  using array(select jsonb_array_elements_text(unnest(gone)->'measured')), kept; end if;
for code in select statement from (select 1, relname, 'claim', format('set constraints %s.%I immediate', home, conname)
    from pg_constraint join pg_class c on c.oid = conrelid where relnamespace = home and contype = 't'
  union select 2, relname, 'claim', format('drop table %s cascade', oid::regclass) from pg_class where relnamespace = home and relkind = 'r'
  union select 3, proname, ${ROLE}, format('drop function %s cascade', oid::regprocedure) from pg_proc where pronamespace = home
) o(place, name, role, statement) where name ^@ any(olds) or name ^@ '${SHARED}' and parts->('function:' || role) is null order by place
loop execute code; end loop;`;

/** For `down`. The ledger goes with the last definition of its owner. */
export const FORGET_VALUES = `if exists (select from pg_proc where pronamespace = home and proname like family || '%total' and (proname ^@ any(olds)) is not true)
then execute format('delete from %s where name = any($1)', ledger) using counters;
else olds := olds || array[family || 'ledger', family || 'fold']; end if;`;
