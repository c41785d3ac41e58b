// The functions behind a table's triggers, which turn its changed rows into deltas and hand those to `apply`. Every
// table gets the same text, in which `{self}` is its tag. Each function is small, because a connection keeps a compiled
// copy for every trigger that it fires. Until a function has set its own search path it runs under the writer's, so it
// qualifies every name and uses no operator.
import type { TableName } from '../../../base/sql-types.ts';
import { OPEN_TRIGGERS_SETTING, switchSearchPath } from './apply.ts';
import { DELTA_TYPE, netDeltas } from './deltas.ts';
import type { DefinitionParts } from './parts.ts';
import { ROW } from './plan.ts';
import { setLocal, sharedName, usePart, usePartList, valueBefore } from './text.ts';
import { rowReaderName } from './views.ts';

/** The deltas that one row of the table gives, from all definitions: see `emitDeltas`. */
const FEEDS = usePartList('feeds {self}');
const ROW_DELTAS = usePart('entries');
/** Adds a dot to `OPEN_TRIGGERS_SETTING`, to announce one more call of `apply`. */
const COUNT_TRIGGER_IN = usePart('opening');
const RETURN_APPLY = `return ${sharedName('apply')}(fc_all, fc_rows, fc_path);`;

/**
 * Returns early if the statement is our own update of an owner's counters, as that changes nothing that is counted. If
 * the owner's table is itself counted, the part `counted` is `--`, which turns this line into a comment.
 */
const UNLESS_STORING = `${usePart('counted {self}')} if ${usePart('storing')} then return new; end if;\n`;
const MARK_OWNER_HELD = usePart('holds {self}');

const READ_ROW = rowReaderName(usePart('self'));
const rowsIn = (changed: string) => `select (${READ_ROW}(${changed}.*)).*`;

/** The start of each AFTER function: its header, its variables and the switch to our search path. */
const PROLOGUE = `() returns trigger security definer
declare fc_set pg_catalog.text; fc_path fc_set%type; fc_rows fc_set%type; fc_all ${DELTA_TYPE}[];
begin ${UNLESS_STORING}  ${switchSearchPath()}`;

/**
 * Runs before each statement, and announces the AFTER trigger that will follow. The `owners` after its `return` never
 * run. They are there for a `FinderCache`, which reads the source to learn which owners a write can change.
 */
const BEFORE_STATEMENT = `() returns trigger
declare fc_set pg_catalog.text; begin ${UNLESS_STORING}  ${COUNT_TRIGGER_IN} return new; ${usePart('owners {self}')} end`;

/**
 * Puts the net deltas of `rows` in `fc_all`. JIT is off meanwhile, because a cached plan that was made for a bulk load
 * would be compiled again for each small write.
 */
const collectNetDeltas = (rows: string) =>
  `${usePart('no jit')} select ${netDeltas(`${rows} ${usePart('fed')}`)}, set_config('jit', fc_set, true) into fc_all, fc_set;`;

/** The inserted or deleted rows, with `fc_n` as 1 or -1. */
const SIGNED_ROWS = usePart('signed');

/**
 * Runs after an insert or a delete statement. It skips the netting, which would be a quarter of the cost, if there is
 * only one delta and its key holds no null.
 */
const AFTER_INSERT_OR_DELETE = `${usePart('start')} fc_all := array(select (e.t, e.k, e.f, e.n * fc_n)::${DELTA_TYPE} from ${SIGNED_ROWS} ${usePart('fed')} where e.n <> 0 limit 2);
  if cardinality(fc_all) > 1 or strpos(fc_all[1].k, 'null') > 0 then ${collectNetDeltas(SIGNED_ROWS)} end if; ${RETURN_APPLY} end`;

/**
 * Runs after an update statement. It nets the new rows against the old, so a row whose cells are the same cancels out.
 */
const AFTER_UPDATE = `${usePart('start')} ${MARK_OWNER_HELD}
  ${collectNetDeltas(`(${rowsIn('fc_new')}, 1 fc_n from fc_new union all ${rowsIn('fc_old')}, -1 from fc_old)`)} ${RETURN_APPLY} end`;

/**
 * Runs after each row, on tables that cannot rely on statement triggers. It queues the row's deltas as a line of text,
 * with a minus before those of the old row. If no statement trigger is due to flush the queue, it applies them itself.
 */
const AFTER_EACH_ROW = `${usePart('start')} declare ${ROW} pg_catalog.record; begin if tg_op <> 'DELETE' then ${ROW} := ${READ_ROW}(new); fc_rows := ${ROW_DELTAS}; end if;
  if tg_op <> 'INSERT' then ${MARK_OWNER_HELD} ${ROW} := ${READ_ROW}(old); fc_rows := nullif(concat(fc_rows), ${ROW_DELTAS}) || chr(10) || '-' || ${ROW_DELTAS}; end if; end;
  if current_setting(${OPEN_TRIGGERS_SETTING}, true) <> '' then if fc_rows <> '' then ${usePart('enqueue')} end if; ${setLocal(`'search_path'`, 'fc_path')} return new; end if;
  ${COUNT_TRIGGER_IN} ${RETURN_APPLY} ${usePart('owners {self}')} end`;

/**
 * Runs after a statement whose rows were queued one by one, and applies the queue. It also runs after a TRUNCATE, whose
 * rows are unknown, and then recounts all that the table feeds. A logical replication subscriber skips the recount,
 * because the publisher sends it the results.
 */
const FLUSH_QUEUE = `${usePart('start')} if tg_op = 'TRUNCATE' then ${COUNT_TRIGGER_IN}
  if pg_backend_pid() in (select pid from pg_stat_subscription) is not true then ${usePart('current')} ${usePart('truncated {self}')} end if;
  end if; ${RETURN_APPLY} ${usePart('owners {self}')} end`;

/**
 * The parts that are the same for every definition with an owner. The last five are the roles of a table's functions.
 */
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

/**
 * Makes each changed row of `table` give these deltas, which refer to the row as `ROW`. Definitions that pass the same
 * `member` share the deltas, so that those are given once.
 */
export function emitDeltas(parts: DefinitionParts, table: TableName, member: string, deltas: string): void {
  parts.set(`feeds ${parts.names.tableTag(table)}:${member}`, deltas);
}
