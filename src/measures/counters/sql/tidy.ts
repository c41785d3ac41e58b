// Writers only insert into the ledger and the trace table. To keep those small, a deferred trigger on about one insert
// in eight tidies up the rows that are like the new one, at commit.
import { AT_READ_COMMITTED, FORCE_INDEX_SCAN, ISOLATED_SETTINGS } from './text.ts';

export const NOW_AND_THEN = 'random() < 0.125::float8';

/**
 * A trigger function that runs `work`, unless the new row has gone already. `work` must skip locked rows, so that no
 * commit waits. Reading the table can cost a serializable transaction a retry, so those tidy a tenth as often.
 */
export const tidyFunction = (
  table: string,
  work: string,
) => `() returns trigger security definer ${ISOLATED_SETTINGS} set plan_cache_mode = force_generic_plan ${FORCE_INDEX_SCAN}
declare fc_rows tid[]; begin
  if current_setting('transaction_isolation') = 'serializable' and random() > 0.1 or not exists (select from ${table} where ctid = new.ctid) then return null; end if;
  if ${AT_READ_COMMITTED} then ${work} else begin ${work} exception when serialization_failure then null; end; end if; return null; end`;

/**
 * Creates the deferred trigger. The table gets a replica identity, as a published table without one refuses deletes.
 */
export const createTidyTrigger = (table: string, trigger: string, routine: string, when = NOW_AND_THEN) =>
  `alter table ${table} replica identity full;
  create constraint trigger ${trigger} after insert on ${table} deferrable initially deferred for each row when (${when}) execute function ${routine}();`;
