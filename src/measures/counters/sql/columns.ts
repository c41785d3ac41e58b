// Counters in the owner's own columns. The owner's tag is the address of their entries.
import { identifier } from '../../../database/postgres/text.ts';
import { STORING, STORING_HERE, takePath, UNDONE } from './apply.ts';
import { ENTRY, fieldOf, RECOUNT } from './entries.ts';
import { GAP, MENDED, mendColumns } from './gaps.ts';
import { refuseNaN, valueNames } from './measure.ts';
import type { Parts } from './parts.ts';
import { columnNames, columnSlots, keyOf, type Owner } from './plan.ts';
import { before, columnSql, list, setting, tableSql, use, useList } from './text.ts';

/** What `STORING` is to be once the transaction holds an owner. */
const HELD = `coalesce(nullif(current_setting(${STORING}, true), ''), 'done')`;
/** An update's test runs last on the row as it finds it after any wait, so the test notes here what it should store. */
const WANTED = `'finder_cache.wanted_${use('scope')}'`;

/**
 * The update is the one statement that runs under the caller's search path, for the sake of the owner's own triggers.
 * So it names the schema of all that it uses. An owner that is not there, or has not taken its values, is marked.
 */
function storing(tag: string, table: string): string {
  const [fields, columns, values] = ['fields', 'columns', 'values'].map((name) => useList(`${name} ${tag}`));
  return `if fc_d.t = '${tag}' and jsonb_exists_any(fc_sums, array[${fields}]) then
  fc_was := ${before(HELD, `\n    set_config(${STORING}, ${STORING_HERE}, true)`, `set_config('search_path', fc_path, true)`)};
  update ${table} o set (${columns}) = row(${values}) where ${use(`is ${tag}`)}
    and pg_catalog.set_config(${WANTED}, array[${values}]::numeric[]::pg_catalog.text, true) is not null
    returning pg_catalog.array_eq(array[${columns}]::numeric[], pg_catalog.current_setting(${WANTED})::numeric[]) into fc_stored;
  ${takePath(`pg_catalog.set_config(${STORING}, fc_was, true)`)}
  if fc_stored is not true then
    fc_missed := fc_missed || array(select ('${RECOUNT} ${tag}', fc_d.k, f, 1)::${ENTRY} from jsonb_object_keys(fc_sums) f);
  end if; end if;`;
}

/** One update serves all of an owner's definitions. The guard lets no other writer set a counter. */
export function addColumns(parts: Parts, { table, key }: Owner): void {
  const [plan, tag] = [parts.plan, parts.names.owner];
  const [columns, fields] = [columnNames(plan).map(columnSql), columnSlots(plan).map((slot) => fieldOf(plan, slot))];
  const values = columns.map(
    (column, i) => `coalesce(o.${column}, 0) operator(pg_catalog.+) coalesce(fc_sums[${fields[i]}]::numeric, 0)`,
  );
  const isOwn = key.map((column, i) => {
    const { type, equals } = parts.typeOf(table, column);
    return `o.${columnSql(column)} ${equals} pg_catalog.json_array_element_text(fc_d.k::pg_catalog.json, ${i})::${type}`;
  });
  const kept = columnNames(plan).map((name) => `new.${identifier(name)} := coalesce(old.${identifier(name)}, 0);`);
  // A renamed column cannot be assigned. If the writer has changed it, its owner is counted afresh.
  const guard = `begin if ${use('storing')} is not true then begin ${use(`kept ${tag}`)}
  exception when undefined_column then null; end; end if; return new; end`;
  parts.add(`fields ${tag}`, list(fields));
  parts.add(`columns ${tag}`, list(columns));
  parts.add(`values ${tag}`, list(values));
  parts.set(`is ${tag}`, isOwn.join(' and '));
  // So that its transaction gets past a mover that waits for these owners: see `locks.ts`.
  parts.set(`holds ${tag}`, setting(STORING, HELD));
  parts.set(`stores:${tag}`, storing(tag, tableSql(table)));
  parts.add(`kept ${tag}`, kept.join(' '));
  parts.function(`guard_${tag}`, `() returns trigger\n${guard}`);
}

/** For `up`: one statement, as writers wait meanwhile. */
export function fillColumns({ plan, names }: Parts): string {
  const decimals = valueNames(columnSlots(plan).filter((slot) => plan.slots[slot].decimal));
  const test = decimals.map((value) => `${value} - ${value} <> 0`).join(' or ');
  const keys = `select json_build_array(${list(keyOf(plan))})::text from`;
  return `perform set_config(${STORING}, ${STORING_HERE}, true);
${mendColumns(plan, columnSlots(plan))}
select (${keys} ${GAP} except ${keys} ${MENDED} limit 1), bool_or(${test || 'false'}) into fc_key, fc_set from ${GAP};
if fc_key <> '' then raise triggered_data_change_violation using message = format(${UNDONE}, '${names.owner}', fc_key); end if;
perform set_config(${STORING}, 'done', true); ${test && refuseNaN('fc_set::boolean')}`;
}
