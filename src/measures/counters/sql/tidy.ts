// Tables that take only inserts keep themselves small: now and then, a commit tidies up after one of its new rows.
import { AT_READ_COMMITTED, FORCE_INDEX_SCAN, ISOLATED_SETTINGS } from './text.ts';

export const NOW_AND_THEN = 'random() < 0.125::float8';

/** `work` must skip locked rows, so that no commit waits. It reads the table, which can cost a serializable transaction a retry. */
export const tidyFunction = (
  table: string,
  work: string,
) => `() returns trigger security definer ${ISOLATED_SETTINGS} set plan_cache_mode = force_generic_plan ${FORCE_INDEX_SCAN}
declare fc_rows tid[]; begin
  if current_setting('transaction_isolation') = 'serializable' and random() > 0.1 or not exists (select from ${table} where ctid = new.ctid) then return null; end if;
  if ${AT_READ_COMMITTED} then ${work} else begin ${work} exception when serialization_failure then null; end; end if; return null; end`;

/** A published table with no key refuses deletes. */
export const createTidyTrigger = (table: string, trigger: string, routine: string, when = NOW_AND_THEN) =>
  `alter table ${table} replica identity full;
  create constraint trigger ${trigger} after insert on ${table} deferrable initially deferred for each row when (${when}) execute function ${routine}();`;
