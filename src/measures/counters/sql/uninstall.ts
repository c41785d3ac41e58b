// Finding and removing what an earlier `up` has installed, of either version.
// The texts are the same for every definition: they read the variables that `migration.ts` declares.
import { COUNTER_PREFIX, SHARED_PREFIX } from '../../../database/reserved-names.ts';
import { expandParts } from './parts.ts';
import { READY_V2_PARAMETER } from './ready.ts';

/** Version 1 kept its note in a comment, which a dump can leave out. Its triggers name its columns and ledger values. */
const NOTE_V1 = `coalesce(obj_description(oid, 'pg_proc')::jsonb, jsonb_build_object('names', array(select concat(m[1], m[2])
    from pg_proc s, regexp_matches(s.prosrc, '^new."(.*)" :=|[[ ]''([^'']*)''[],]', 'gn') m
    where s.pronamespace = p.pronamespace and s.proname ~ (left(p.proname, -5) || '(guard|follow)'))))`;

/** Each installed definition in a schema, as the `prefix` of its names and its `note`. */
export const installedDefinitions = (home: string) =>
  `(select left(proname, -5), case when proname ~ 'parts$' then substr(prosrc, 4)::jsonb else ${NOTE_V1} end
  from pg_proc p where ${home} and proname ^@ '${COUNTER_PREFIX}' and (proname ~ 'parts$' or proargnames[1] = 'fc_signature')) d(prefix, note)`;

/**
 * The definitions that share a counter with this one go: `olds` gets their prefixes, and `gone` their notes.
 * Of the others, one that has lost a trigger, a table or a column's name is left out of `parts` and `others`, until its own `up`.
 * Its probe always ends in an error, which gives back the locks that it took.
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
const IS_OUR_VIEW = `relkind = 'v' and jsonb_build_object('setup:' || ${roleOf('relname')}, '{viewing}') <@ any(gone || own)`;

/**
 * Adds to `tables` those of the older definitions, the views of both, and the ledger. A trigger on one of the
 * `neighbours`, of the definitions that are linked to those by a table, could be running code for the old views.
 */
export const FIND_TABLES_TO_LOCK = `tables := array(select unnest(tables) union select oid from pg_class where relnamespace = home and ${IS_OUR_VIEW}
  union select tgrelid from ${OUR_TRIGGERS} and (proname ^@ any(olds) or jsonb_build_object(${FUNCTION_KEY}, '{flush}') <@ any(gone)) order by 1) || ledger;
neighbours := array(with recursive linked(key) as (select jsonb_object_keys(unnest(gone)) union select jsonb_object_keys(note)
    from linked, unnest(others) note where key ^@ 'function:flush' and jsonb_exists(note, key))
  select tgrelid from ${OUR_TRIGGERS} and proname ^@ '${SHARED_PREFIX}flush' and ${FUNCTION_KEY} in (table linked) except select unnest(tables));`;

/** What `up` spares of the definitions that it replaces, for the processes that still have them. */
export const KEPT_FOR_OLD_RELEASES = `not name ^@ mine and (name ~ 'total$' or first = '${READY_V2_PARAMETER}')`;
/** What is spared of a definition that is only switched off. */
export const KEPT_FOR_NEXT_UP = `name ~ '(ready|total|parts)$'`;

/**
 * With all that no part asks for any more: the locks go with `claim`, and triggers with their functions. A table cannot
 * be dropped while this transaction has a tidying of it to do. Views are made again, without what the old ones read.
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

/** For `up`. Manual values stay, as nothing could bring them back. */
export const DELETE_REMOVED_MEASURES = `kept := array(select jsonb_array_elements_text(unnest(gone)->'measured') except select unnest(kept));
if ledger is not null and kept <> '{}' then execute format('delete from %s where name = any($1)', ledger) using kept; end if;`;

/** For `down`. The ledger goes with the last definition that uses it, and all else of the owner's with the last of all. */
export const DELETE_LEDGER_VALUES = `kin := array(select unnest(kin) except select unnest(olds));
if kin = '{}' then olds := olds || family;
elsif not exists (select from pg_proc where pronamespace = home and proname ~ 'total$' and proname ^@ any(kin))
then olds := olds || array[family || 'ledger', family || 'fold', family || 'owner'];
elsif ledger is not null then execute format('delete from %s where name = any($1)', ledger)
  using counters || array(select jsonb_array_elements_text(unnest(gone)->'measured')); end if;`;
