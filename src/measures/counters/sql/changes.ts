// The functions behind a table's triggers, which turn its changed rows into entries. They are the same for each table
// but for the parts that they use. Each is small, as a connection keeps a compiled copy for every trigger that it fires.
// Until they have set their own search path they name the schema of all that they use, and use no operator.
import type { TableName } from '../../../base/sql.ts';
import { OPEN, takePath } from './apply.ts';
import { ENTRY, netted } from './entries.ts';
import type { Parts } from './parts.ts';
import { ROW } from './plan.ts';
import { before, setting, shared, use, useList } from './text.ts';
import { reader } from './views.ts';

const FEEDS = useList('feeds {self}');
const ENTRIES = use('entries');
const OPENING = use('opening');
const APPLYING = `return ${shared('apply')}(fc_all, fc_rows, fc_path);`;

/** The update of an owner's counters is no change, unless its own rows are counted. Then `counted` makes this a comment. */
const UNLESS_STORING = `${use('counted {self}')} if ${use('storing')} then return new; end if;\n`;
const HOLDS = use('holds {self}');

const READ = reader(use('self'));
const rowsIn = (changed: string) => `select (${READ}(${changed}.*)).*`;

const START = `() returns trigger security definer
declare fc_set pg_catalog.text; fc_path fc_set%type; fc_rows fc_set%type; fc_all ${ENTRY}[];
begin ${UNLESS_STORING}  ${takePath()}`;

/** What follows its `return` tells a cache which owners a write to the table can change. */
const BEGIN = `() returns trigger
declare fc_set pg_catalog.text; begin ${UNLESS_STORING}  ${OPENING} return new; ${use('owners {self}')} end`;

/** A plan that was made for a bulk load would be compiled again for each small write. */
const netting = (rows: string) =>
  `${use('no jit')} select ${netted(`${rows} ${use('fed')}`)}, set_config('jit', fc_set, true) into fc_all, fc_set;`;

const SIGNED = use('signed');

/** For an insert or a delete. A lone entry with a whole key needs no netting, which would be a quarter of its cost. */
const END = `${use('start')} fc_all := array(select (e.t, e.k, e.f, e.n * fc_n)::${ENTRY} from ${SIGNED} ${use('fed')} where e.n <> 0 limit 2);
  if cardinality(fc_all) > 1 or strpos(fc_all[1].k, 'null') > 0 then ${netting(SIGNED)} end if; ${APPLYING} end`;

const UPDATE = `${use('start')} ${HOLDS}
  ${netting(`(${rowsIn('fc_new')}, 1 fc_n from fc_new union all ${rowsIn('fc_old')}, -1 from fc_old)`)} ${APPLYING} end`;

/** A minus marks the entries of a row that has gone. */
const EACH_ROW = `${use('start')} declare ${ROW} pg_catalog.record; begin if tg_op <> 'DELETE' then ${ROW} := ${READ}(new); fc_rows := ${ENTRIES}; end if;
  if tg_op <> 'INSERT' then ${HOLDS} ${ROW} := ${READ}(old); fc_rows := nullif(concat(fc_rows), ${ENTRIES}) || chr(10) || '-' || ${ENTRIES}; end if; end;
  if current_setting(${OPEN}, true) <> '' then if fc_rows <> '' then ${use('enqueue')} end if; ${setting(`'search_path'`, 'fc_path')} return new; end if;
  ${OPENING} ${APPLYING} ${use('owners {self}')} end`;

/**
 * For a statement whose rows have been queued one by one, or are unknown: after a TRUNCATE, all is counted afresh.
 * A subscriber is sent the effects of that, and must not repeat them.
 */
const FLUSH = `${use('start')} if tg_op = 'TRUNCATE' then ${OPENING}
  if pg_backend_pid() in (select pid from pg_stat_subscription) is not true then ${use('current')} ${use('truncated {self}')} end if;
  end if; ${APPLYING} ${use('owners {self}')} end`;

/** The parts that are the same for every definition with an owner. A table's functions are named for these roles. */
export const COLLECTING = {
  opening: `fc_set := pg_catalog.set_config(${OPEN}, pg_catalog.textcat(coalesce(pg_catalog.current_setting(${OPEN}, true), ''), '.'), true);`,
  entries: `array[${FEEDS}]::${ENTRY}[]::text`,
  fed: `${ROW}, lateral (values ${FEEDS}) e(t, k, f, n)`,
  signed: `(select *, case tg_op when 'DELETE' then -1 else 1 end fc_n from (${rowsIn('fc_changed')} from fc_changed) t)`,
  'no jit': `fc_set := ${before(`current_setting('jit')`, `set_config('jit', 'off', true)`)};`,
  start: START,
  begin: BEGIN,
  end: END,
  update: UPDATE,
  row: EACH_ROW,
  flush: FLUSH,
};

/** Has each changed row of the table, as `ROW`, send entries. Definitions that give the same `member` send them once. */
export function feed(parts: Parts, table: TableName, member: string, entries: string): void {
  parts.set(`feeds ${parts.names.table(table)}:${member}`, entries);
}
