// The functions behind a table's triggers, which turn its changed rows into entries. They are the same for each table
// but for the parts that they use. Each is small, as a connection keeps a compiled copy for every trigger that it fires.
// Until they have set their own search path they name the schema of all that they use, and use no operator.
import type { TableName } from '../../../base/sql-types.ts';
import { OPEN_TRIGGERS_SETTING, switchSearchPath } from './apply.ts';
import { DELTA_TYPE, netDeltas } from './deltas.ts';
import type { DefinitionParts } from './parts.ts';
import { ROW } from './plan.ts';
import { setLocal, sharedName, usePart, usePartList, valueBefore } from './text.ts';
import { rowReaderName } from './views.ts';

const FEEDS = usePartList('feeds {self}');
const ROW_DELTAS = usePart('entries');
const COUNT_TRIGGER_IN = usePart('opening');
const RETURN_APPLY = `return ${sharedName('apply')}(fc_all, fc_rows, fc_path);`;

/** The update of an owner's counters is no change, unless its own rows are counted. Then `counted` makes this a comment. */
const UNLESS_STORING = `${usePart('counted {self}')} if ${usePart('storing')} then return new; end if;\n`;
const MARK_OWNER_HELD = usePart('holds {self}');

const READ_ROW = rowReaderName(usePart('self'));
const rowsIn = (changed: string) => `select (${READ_ROW}(${changed}.*)).*`;

const PROLOGUE = `() returns trigger security definer
declare fc_set pg_catalog.text; fc_path fc_set%type; fc_rows fc_set%type; fc_all ${DELTA_TYPE}[];
begin ${UNLESS_STORING}  ${switchSearchPath()}`;

/** What follows its `return` tells a cache which owners a write to the table can change. */
const BEFORE_STATEMENT = `() returns trigger
declare fc_set pg_catalog.text; begin ${UNLESS_STORING}  ${COUNT_TRIGGER_IN} return new; ${usePart('owners {self}')} end`;

/** A plan that was made for a bulk load would be compiled again for each small write. */
const collectNetDeltas = (rows: string) =>
  `${usePart('no jit')} select ${netDeltas(`${rows} ${usePart('fed')}`)}, set_config('jit', fc_set, true) into fc_all, fc_set;`;

const SIGNED_ROWS = usePart('signed');

/** For an insert or a delete. A lone entry with a whole key needs no netting, which would be a quarter of its cost. */
const AFTER_INSERT_OR_DELETE = `${usePart('start')} fc_all := array(select (e.t, e.k, e.f, e.n * fc_n)::${DELTA_TYPE} from ${SIGNED_ROWS} ${usePart('fed')} where e.n <> 0 limit 2);
  if cardinality(fc_all) > 1 or strpos(fc_all[1].k, 'null') > 0 then ${collectNetDeltas(SIGNED_ROWS)} end if; ${RETURN_APPLY} end`;

const AFTER_UPDATE = `${usePart('start')} ${MARK_OWNER_HELD}
  ${collectNetDeltas(`(${rowsIn('fc_new')}, 1 fc_n from fc_new union all ${rowsIn('fc_old')}, -1 from fc_old)`)} ${RETURN_APPLY} end`;

/** A minus marks the entries of a row that has gone. */
const AFTER_EACH_ROW = `${usePart('start')} declare ${ROW} pg_catalog.record; begin if tg_op <> 'DELETE' then ${ROW} := ${READ_ROW}(new); fc_rows := ${ROW_DELTAS}; end if;
  if tg_op <> 'INSERT' then ${MARK_OWNER_HELD} ${ROW} := ${READ_ROW}(old); fc_rows := nullif(concat(fc_rows), ${ROW_DELTAS}) || chr(10) || '-' || ${ROW_DELTAS}; end if; end;
  if current_setting(${OPEN_TRIGGERS_SETTING}, true) <> '' then if fc_rows <> '' then ${usePart('enqueue')} end if; ${setLocal(`'search_path'`, 'fc_path')} return new; end if;
  ${COUNT_TRIGGER_IN} ${RETURN_APPLY} ${usePart('owners {self}')} end`;

/**
 * For a statement whose rows have been queued one by one, or are unknown: after a TRUNCATE, all is counted afresh.
 * A subscriber is sent the effects of that, and must not repeat them.
 */
const FLUSH_QUEUE = `${usePart('start')} if tg_op = 'TRUNCATE' then ${COUNT_TRIGGER_IN}
  if pg_backend_pid() in (select pid from pg_stat_subscription) is not true then ${usePart('current')} ${usePart('truncated {self}')} end if;
  end if; ${RETURN_APPLY} ${usePart('owners {self}')} end`;

/** The parts that are the same for every definition with an owner. A table's functions are named for these roles. */
export const TRIGGER_FUNCTION_PARTS = {
  opening: `fc_set := pg_catalog.set_config(${OPEN_TRIGGERS_SETTING}, pg_catalog.textcat(coalesce(pg_catalog.current_setting(${OPEN_TRIGGERS_SETTING}, true), ''), '.'), true);`,
  entries: `array[${FEEDS}]::${DELTA_TYPE}[]::text`,
  fed: `${ROW}, lateral (values ${FEEDS}) e(t, k, f, n)`,
  signed: `(select *, case tg_op when 'DELETE' then -1 else 1 end fc_n from (${rowsIn('fc_changed')} from fc_changed) t)`,
  'no jit': `fc_set := ${valueBefore(`current_setting('jit')`, `set_config('jit', 'off', true)`)};`,
  start: PROLOGUE,
  begin: BEFORE_STATEMENT,
  end: AFTER_INSERT_OR_DELETE,
  update: AFTER_UPDATE,
  row: AFTER_EACH_ROW,
  flush: FLUSH_QUEUE,
};

/** Has each changed row of the table, as `ROW`, send entries. Definitions that give the same `member` send them once. */
export function emitDeltas(parts: DefinitionParts, table: TableName, member: string, entries: string): void {
  parts.set(`feeds ${parts.names.tableTag(table)}:${member}`, entries);
}
