// A statement's changes wait in settings of its transaction until its last trigger, which applies them all in one order.
import { literal } from '../postgres/text.ts';
import { type Names, OWNER_DIGITS, PREFIX } from './names.ts';
import { later, routine } from './text.ts';

/** Tells the schemas' queues and triggers apart. `up` declares the variable. */
export const SCOPE = later('fc_scope');

const settingName = (name: string) => `'finder_cache.counters_v1_${name}'`;

/** How many of this statement's triggers are still to come. */
export const DEPTH = settingName(`${SCOPE}_depth`);
/** The definitions that have something queued, each after a comma. */
export const PENDING = settingName(`${SCOPE}_pending`);
/** While a definition's columns are being written, the depth of triggers at which that statement runs. */
export const storingFlag = ({ id }: Names) => settingName(`storing_${id}`);
export const STORING_HERE = 'pg_trigger_depth()::text';

export const read = (name: string) => `coalesce(current_setting(${name}, true), '')`;
export const write = (name: string, value: string) => `fc_set := set_config(${name}, ${value}, true);`;
export const readDepth = `('0' || ${read(DEPTH)})::int`;

/** Whether the statement at this depth of triggers is any but the one that writes the counters. */
export const notStoring = (names: Names, depth = STORING_HERE) =>
  `current_setting(${storingFlag(names)}, true) is distinct from ${depth}`;

export const isPending = ({ id }: Names) => `strpos(${read(PENDING)}, '${id}') > 0`;

/** A query's rows as JSON objects, each after a comma, so that two such texts can be joined. */
export const packed = (query: string) => `coalesce((select string_agg(',' || to_json(p), '') from (${query}) p), '')`;

export const unpacked = (text: string, alias: string, columns: string) =>
  `json_to_recordset(('[' || substr(${text}, 2) || ']')::json) ${alias}(${columns})`;

export const push = (names: Names, queue: string, text: string) =>
  `fc_set := ${names.of('push')}('${queue}', ${text});`;
export const take = (names: Names, queue: string) => `${names.of('take')}('${queue}')`;

/** A setting is copied when it grows, so a queue has three, and row triggers add only to the shortest. */
function queueFunctions(names: Names): string[] {
  const tier = `${settingName(`${SCOPE}_${names.id}_`)} || fc_queue || '_' || fc_tier::text`;
  const pushing = `if fc_rows = '' then return null; end if;
if not ${isPending(names)} then ${write(PENDING, `${read(PENDING)} || ',${names.id}'`)} end if;
loop
  fc_rows := ${read(tier)} || fc_rows;
  exit when fc_tier = 2 or octet_length(fc_rows) < 8192 << (6 * fc_tier);
  ${write(tier, `''`)}
  fc_tier := fc_tier + 1;
end loop;
${write(tier, 'fc_rows')}
return null;`;
  const taking = `for fc_tier in 0..2 loop
  continue when ${read(tier)} = '';
  fc_rows := fc_rows || ${read(tier)};
  ${write(tier, `''`)}
end loop;
return fc_rows;`;
  return [
    routine(`${names.of('push')}(fc_queue text, fc_rows text)`, 'text', 'fc_set text; fc_tier int := 0', pushing),
    routine(`${names.of('take')}(fc_queue text)`, 'text', `fc_set text; fc_rows text := ''`, taking),
  ];
}

/** Applies the queues of several definitions: all climbs, then each owner's columns. It finds them by name alone. */
function dispatcher(names: Names): string {
  const call = (role: string, args: string) =>
    `format('select %s%I(${args})', ${literal(names.home)}, '${PREFIX}' || fc_ids[fc_i] || '_${role}')`;
  const body = `while ${read(PENDING)} <> '' loop
  fc_ids := array(select id from string_to_table(substr(${read(PENDING)}, 2), ',') id order by id collate "C");
  ${write(PENDING, `''`)}
  fc_all := '{}';
  for fc_i in 1..cardinality(fc_ids) loop
    execute ${call('climb', '')} into fc_rows;
    fc_all := fc_all || fc_rows;
  end loop;
  for fc_i in 1..cardinality(fc_ids) loop
    fc_rows := '';
    for fc_j in fc_i + 1..cardinality(fc_ids) loop
      if left(fc_ids[fc_j], ${OWNER_DIGITS}) = left(fc_ids[fc_i], ${OWNER_DIGITS}) then fc_rows := fc_rows || fc_all[fc_j]; end if;
    end loop;
    execute ${call('store', '$1, $2')} using fc_all[fc_i], fc_rows;
  end loop;
end loop;
return null;`;
  return routine(`${names.of('dispatch')}()`, 'text', 'fc_set text; fc_rows text; fc_ids text[]; fc_all text[]', body);
}

export function queueSql(names: Names): string[] {
  const counting = `${write(DEPTH, `(${readDepth} + 1)::text`)}\nreturn null;`;
  return [
    ...queueFunctions(names),
    dispatcher(names),
    routine(`${names.of('begin')}()`, 'trigger', 'fc_set text', counting),
  ];
}
