// The functions behind a table's triggers, which turn its changed rows into entries. They are the same for each table
// but for the parts that they use. Each is small, as a connection keeps a compiled copy for every trigger that it fires.
// Until they have set their own search path they name the schema of all that they use, and use no operator.
import type { TableName } from '../../base/sql.ts';
import { OPEN, OWN_PATH } from './apply.ts';
import { ENTRY, netted } from './entries.ts';
import type { Parts } from './parts.ts';
import { ROW } from './plan.ts';
import { setting, shared, use, useList } from './text.ts';

const FEEDS = useList('feeds {self}');
const OPENING = use('opening');
const APPLYING = `return ${shared('apply')}(fc_all, fc_rows, fc_path);`;

/** Nothing counts the rows of a table that is only an owner, so the update of its counters is no change. */
const UNLESS_STORING = `if ${use('counted {self}')} ${use('storing')} then return new; end if;`;

const START = `() returns trigger security definer
#variable_conflict use_column
declare fc_set pg_catalog.text; fc_path fc_set%type; fc_rows fc_set%type; fc_all ${ENTRY}[];
begin ${UNLESS_STORING} fc_path := pg_catalog.current_setting('search_path'); fc_set := ${OWN_PATH}; ${use('holds {self}')}`;

/** What follows its `return` tells a cache which owners a write to the table can change. */
const BEGIN = `() returns trigger
declare fc_set pg_catalog.text; begin ${UNLESS_STORING} ${OPENING} return new; ${use('owners {self}')} end`;

const changed = (...sides: string[]) => netted(`(${sides.join(' union all ')}) ${use('fed')}`);
const [ADDED, REMOVED] = ['select *, 1 fc_n from fc_new', 'select *, -1 fc_n from fc_old'];

/** A plan that was made for a bulk load would be compiled again for each small write. */
const END = `${use('start')} declare fc_jit fc_set%type := current_setting('jit'); begin ${setting(`'jit'`, `'off'`)}
  case tg_op when 'INSERT' then fc_all := ${changed(ADDED)};
  when 'DELETE' then fc_all := ${changed(REMOVED)};
  else fc_all := ${changed(ADDED, REMOVED)}; end case;
  ${setting(`'jit'`, 'fc_jit')} end; ${APPLYING} end`;

/** For a table whose rows have been queued one by one. */
const END_OF_ROWS = `${use('start')} ${APPLYING} end`;

/** A minus marks the entries of a row that has gone. */
const EACH_ROW = `${use('start')} declare ${ROW} pg_catalog.record := coalesce(new, old); begin
  fc_rows := case tg_op when 'DELETE' then '-' else '' end || ${use('entries')};
  if tg_op = 'UPDATE' then ${ROW} := old; fc_rows := nullif(fc_rows, ${use('entries')}) || chr(10) || '-' || ${use('entries')}; end if; end;
  if current_setting(${OPEN}, true) <> '' then if fc_rows <> '' then ${use('enqueue')} end if; ${setting(`'search_path'`, 'fc_path')} return new; end if;
  ${OPENING} ${APPLYING} ${use('owners {self}')} end`;

/** It says nothing of its rows, so all is counted afresh. A subscriber is sent the effects, and must not repeat them. */
const TRUNCATE = `${use('start')} ${OPENING}
  if pg_backend_pid() in (select pid from pg_stat_subscription) is not true then ${use('current')} ${use('truncated {self}')} end if;
  ${APPLYING} ${use('owners {self}')} end`;

/** The parts that are the same for every definition with an owner. A table's functions are named for these roles. */
export const COLLECTING = {
  opening: `fc_set := pg_catalog.set_config(${OPEN}, pg_catalog.concat(pg_catalog.current_setting(${OPEN}, true), '.'), true);`,
  entries: `${use('select {self}')} array[${FEEDS}]::${ENTRY}[]::text ${use('from {self}')}`,
  fed: `${ROW}, lateral (values ${FEEDS}) e(t, k, f, n)`,
  start: START,
  begin: BEGIN,
  end: END,
  flush: END_OF_ROWS,
  row: EACH_ROW,
  truncate: TRUNCATE,
};

/** Has each changed row of the table, as `ROW`, send entries. Definitions that give the same `member` send them once. */
export function feed(parts: Parts, table: TableName, member: string, entries: string): void {
  const id = parts.names.table(table);
  parts.set(`feeds ${id}:${member}`, entries);
  if (parts.plan.unproven.length === 0) return;
  // Raw SQL may name a bare column, which only a query can find in a row trigger's record.
  parts.set(`select ${id}`, '(select');
  parts.set(`from ${id}`, `from (select ${ROW}.*) ${ROW})`);
}
