// The fragments of `up` and `down` that find and remove what an earlier `up` has installed, of either version. They are
// the same for every definition, and work on the variables that `migrationBlock` in `migration.ts` declares. A
// definition's "note" is the JSON that describes it in the database: in version 2, its stored parts.
import { COUNTER_PREFIX, SHARED_PREFIX } from '../../../database/reserved-names.ts';
import { expandParts } from './parts.ts';
import { READY_V2_PARAMETER } from './ready.ts';

/**
 * Version 1 kept its note in a comment. If a dump has left that out, the counters' names are read from the source of
 * its `guard` and `follow` functions.
 */
const NOTE_V1 = `coalesce(obj_description(oid, 'pg_proc')::jsonb, jsonb_build_object('names', array(select concat(m[1], m[2])
    from pg_proc s, regexp_matches(s.prosrc, '^new."(.*)" :=|[[ ]''([^'']*)''[],]', 'gn') m
    where s.pronamespace = p.pronamespace and s.proname ~ (left(p.proname, -5) || '(guard|follow)'))))`;

/** A `from` item with each installed definition's name `prefix` and its `note`. `home` is a test of `pronamespace`. */
export const installedDefinitions = (home: string) =>
  `(select left(proname, -5), case when proname ~ 'parts$' then substr(prosrc, 4)::jsonb else ${NOTE_V1} end
  from pg_proc p where ${home} and proname ^@ '${COUNTER_PREFIX}' and (proname ~ 'parts$' or proargnames[1] = 'fc_signature')) d(prefix, note)`;

/**
 * Sorts the schema's definitions. Those of this owner that share a counter with this one are replaced: `olds` gets
 * their prefixes, and `gone` their notes. Each other definition of version 2 goes into `parts` and `others` if its
 * probe passes. One that has lost a trigger, a table or a column's name is left out, and so is off until its own `up`.
 * The probe's block always ends in an error, which releases the locks that it took.
 */
export const FIND_REPLACED = `ledger := to_regclass(home || '.' || family || 'ledger');
for id, noted in select prefix, note from ${installedDefinitions('pronamespace = home')} loop
  if id ^@ family then kin := kin || id; end if;
  if id = mine or id ^@ family and jsonb_exists_any(noted->'names', counters || case when noted->'measured' is null then columns end)
  then olds := olds || id; gone := gone || noted;
  elsif noted->'signatures' is not null then begin code := '{probe}'; ${expandParts('noted')}
    execute code into sound; if sound then parts := parts || noted; others := others || noted; end if; raise undefined_object;
  exception when undefined_object or undefined_column or undefined_table or undefined_function or invalid_schema_name or data_exception then null; end; end if;
end loop;`;

const roleOf = (name: string) => `substr(${name}, ${SHARED_PREFIX.length + 1})`;
const FUNCTION_KEY = `'function:' || ${roleOf('proname')}`;
const OUR_TRIGGERS = 'pg_trigger join pg_proc p on p.oid = tgfoid where pronamespace = home';
/** A test for the views that this definition or a replaced one uses. */
const IS_OUR_VIEW = `relkind = 'v' and jsonb_build_object('setup:' || ${roleOf('relname')}, '{viewing}') <@ any(gone || own)`;

/**
 * Adds to `tables` those of the replaced definitions, the views of old and new, and the ledger. `neighbours` gets the
 * tables of the definitions that are linked to the replaced ones by a table, directly or not. Those must be locked too,
 * as a trigger on one could be running code that uses the old views.
 */
export const FIND_TABLES_TO_LOCK = `tables := array(select unnest(tables) union select oid from pg_class where relnamespace = home and ${IS_OUR_VIEW}
  union select tgrelid from ${OUR_TRIGGERS} and (proname ^@ any(olds) or jsonb_build_object(${FUNCTION_KEY}, '{flush}') <@ any(gone)) order by 1) || ledger;
neighbours := array(with recursive linked(key) as (select jsonb_object_keys(unnest(gone)) union select jsonb_object_keys(note)
    from linked, unnest(others) note where key ^@ 'function:flush' and jsonb_exists(note, key))
  select tgrelid from ${OUR_TRIGGERS} and proname ^@ '${SHARED_PREFIX}flush' and ${FUNCTION_KEY} in (table linked) except select unnest(tables));`;

/** What `up` keeps of a replaced definition, for the processes that still run it: `total`, and a version 2 `ready`. */
export const KEPT_FOR_OLD_RELEASES = `not name ^@ mine and (name ~ 'total$' or first = '${READY_V2_PARAMETER}')`;
/** What a `down` with `keep` leaves of a definition. */
export const KEPT_FOR_NEXT_UP = `name ~ '(ready|total|parts)$'`;

/**
 * Drops the objects of the definitions in `olds`, except those that meet `spared`, and each shared object that no part
 * asks for any more. The lock tables go when `claim` does, and triggers go with their functions. Views that the old or
 * new definition uses are dropped too, and made again with the cells that are still needed. Pending tidy triggers are
 * run first, as a table cannot be dropped while it has any.
 */
export const dropReplaced = (spared = 'false') =>
  `for code in select statement from (select 1, relname, 'function:claim', null, format('set constraints %s.%I immediate', home, conname)
    from pg_constraint join pg_class c on c.oid = conrelid where relnamespace = home and contype = 't'
  union select 2, relname, case when relkind = 'r' then 'function:claim' when ${IS_OUR_VIEW} then null else 'setup:' || ${roleOf('relname')} end,
    null, format('drop %s %s cascade', case relkind when 'r' then 'table' else 'view' end, oid::regclass) from pg_class where relnamespace = home and relkind in ('r', 'v')
  union select 3, proname, ${FUNCTION_KEY}, proargnames[1], format('drop function %s cascade', oid::regprocedure)
    from pg_proc where pronamespace = home and proname !~ '^${SHARED_PREFIX}(read|cells)_'
) o(place, name, key, first, statement) where name ^@ any(olds) and (${spared}) is not true
  or name ^@ '${SHARED_PREFIX}' and parts->key is null or name ^@ '${COUNTER_PREFIX}' and first = 'signature' order by place loop execute code; end loop;`;

/**
 * For `up`: deletes the ledger rows of measured counters that are gone. Manual values stay, as they cannot be
 * recounted.
 */
export const DELETE_REMOVED_MEASURES = `kept := array(select jsonb_array_elements_text(unnest(gone)->'measured') except select unnest(kept));
if ledger is not null and kept <> '{}' then execute format('delete from %s where name = any($1)', ledger) using kept; end if;`;

/**
 * For `down`: deletes the definition's ledger values. If no other definition uses the ledger, it has `dropReplaced`
 * drop the whole table instead. With the owner's last definition, everything of that family goes.
 */
export const DELETE_LEDGER_VALUES = `kin := array(select unnest(kin) except select unnest(olds));
if kin = '{}' then olds := olds || family;
elsif not exists (select from pg_proc where pronamespace = home and proname ~ 'total$' and proname ^@ any(kin))
then olds := olds || array[family || 'ledger', family || 'fold', family || 'owner'];
elsif ledger is not null then execute format('delete from %s where name = any($1)', ledger)
  using counters || array(select jsonb_array_elements_text(unnest(gone)->'measured')); end if;`;
