// Counters that are stored in the owner's own columns: the update that `apply` runs, and the guard against other
// writers.
import { quoteIdentifier } from '../../../database/postgres/quoting.ts';
import { raiseIfNaN, valueNames } from './actual-values.ts';
import { NEXT_TRIGGER_DEPTH, STORING_SETTING, switchSearchPath, UNDONE_MESSAGE } from './apply.ts';
import { counterTagLiteral, DELTA_TYPE, RECOUNT_PREFIX } from './deltas.ts';
import { closeColumnGaps, GAP_ROWS, REPAIRED_ROWS } from './gaps.ts';
import type { DefinitionParts } from './parts.ts';
import { columnNames, columnSlots, ledgerKey, type OwnerTable } from './plan.ts';
import { columnOrCell, commaList, setLocal, tableOrView, usePart, usePartList, valueBefore } from './text.ts';

/** The value that `STORING_SETTING` must have once the transaction holds an owner: what it has, or else `done`. */
const STORING_WHEN_HELD = `coalesce(nullif(current_setting(${STORING_SETTING}, true), ''), 'done')`;
/**
 * The setting in which the owner's update notes the values that it means to store, so that `returning` can compare them
 * with the row. The `where` sets it, because that is evaluated last on the row as it is after any lock wait.
 */
const WANTED_SETTING = `'finder_cache.wanted_${usePart('scope')}'`;

/**
 * The piece of `apply` that adds `fc_sums` to one owner's columns. The update runs under the caller's search path, for
 * the sake of the owner's own triggers, so it qualifies every name. If the owner is missing, or a trigger has changed
 * the values, the owner is marked for a recount in the next round.
 */
function updateOwner(tag: string, table: string): string {
  const [fields, columns, values] = ['fields', 'columns', 'values'].map((name) => usePartList(`${name} ${tag}`));
  return `if fc_d.t = '${tag}' and jsonb_exists_any(fc_sums, array[${fields}]) then
  fc_was := ${valueBefore(STORING_WHEN_HELD, `\n    set_config(${STORING_SETTING}, ${NEXT_TRIGGER_DEPTH}, true)`, `set_config('search_path', fc_path, true)`)};
  update ${table} o set (${columns}) = row(${values}) where ${usePart(`is ${tag}`)}
    and pg_catalog.set_config(${WANTED_SETTING}, array[${values}]::numeric[]::pg_catalog.text, true) is not null
    returning pg_catalog.array_eq(array[${columns}]::numeric[], pg_catalog.current_setting(${WANTED_SETTING})::numeric[]) into fc_stored;
  ${switchSearchPath(`pg_catalog.set_config(${STORING_SETTING}, fc_was, true)`)}
  if fc_stored is not true then
    fc_missed := fc_missed || array(select ('${RECOUNT_PREFIX} ${tag}', fc_d.k, f, 1)::${DELTA_TYPE} from jsonb_object_keys(fc_sums) f);
  end if; end if;`;
}

/**
 * Adds this definition's columns to the one update that serves all of an owner's definitions. Also adds `guard`, a
 * BEFORE trigger that resets a counter column to its old value, or to 0 in a new row, when anyone else writes it.
 */
export function addColumnCounters(parts: DefinitionParts, { table, key }: OwnerTable): void {
  const [plan, tag] = [parts.plan, parts.names.ownerTag];
  const [columns, fields] = [
    columnNames(plan).map(columnOrCell),
    columnSlots(plan).map((slot) => counterTagLiteral(plan, slot)),
  ];
  const values = columns.map(
    (column, i) => `coalesce(o.${column}, 0) operator(pg_catalog.+) coalesce(fc_sums[${fields[i]}]::numeric, 0)`,
  );
  const isOwn = key.map((column, i) => {
    const { type, equals } = parts.typeOf(table, column);
    return `o.${columnOrCell(column)} ${equals} pg_catalog.json_array_element_text(fc_d.k::pg_catalog.json, ${i})::${type}`;
  });
  const kept = columnNames(plan).map(
    (name) => `new.${quoteIdentifier(name)} := coalesce(old.${quoteIdentifier(name)}, 0);`,
  );
  // A renamed column cannot be assigned, so the guard ignores that error. If the writer changed it, a recount follows.
  const guard = `begin if ${usePart('storing')} is not true then begin ${usePart(`kept ${tag}`)}
  exception when undefined_column then null; end; end if; return new; end`;
  parts.add(`fields ${tag}`, commaList(fields));
  parts.add(`columns ${tag}`, commaList(columns));
  parts.add(`values ${tag}`, commaList(values));
  parts.set(`is ${tag}`, isOwn.join(' and '));
  // An update of owners locks them. Noting that lets the transaction pass a writer that waits for those: see
  // `key-locks.ts`.
  parts.set(`holds ${tag}`, setLocal(STORING_SETTING, STORING_WHEN_HELD));
  parts.set(`stores:${tag}`, updateOwner(tag, tableOrView(table)));
  parts.add(`kept ${tag}`, kept.join(' '));
  parts.sharedFunction(`guard_${tag}`, `() returns trigger\n${guard}`);
}

/**
 * The piece of `up` that sets every owner's columns, in one statement because writers wait meanwhile. It fails if a
 * trigger undoes an update, or if a sum is NaN.
 */
export function backfillColumns({ plan, names }: DefinitionParts): string {
  const decimals = valueNames(columnSlots(plan).filter((slot) => plan.slots[slot].decimal));
  const test = decimals.map((value) => `${value} - ${value} <> 0`).join(' or ');
  const keys = `select json_build_array(${commaList(ledgerKey(plan))})::text from`;
  return `perform set_config(${STORING_SETTING}, ${NEXT_TRIGGER_DEPTH}, true);
${closeColumnGaps(plan, columnSlots(plan))}
select (${keys} ${GAP_ROWS} except ${keys} ${REPAIRED_ROWS} limit 1), bool_or(${test || 'false'}) into fc_key, fc_set from ${GAP_ROWS};
if fc_key <> '' then raise triggered_data_change_violation using message = format(${UNDONE_MESSAGE}, '${names.ownerTag}', fc_key); end if;
perform set_config(${STORING_SETTING}, 'done', true); ${test && raiseIfNaN('fc_set::boolean')}`;
}
