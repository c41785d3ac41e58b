// Tables that take only inserts keep themselves small: now and then, a commit tidies up after one of its new rows.
import type { Names } from './names.ts';
import { AS_INSTALLER, AT_READ_COMMITTED, routine } from './text.ts';

/** The planner would scan a table that has few live rows, however many dead ones it has. */
export const BY_INDEX = 'set enable_seqscan = off set enable_bitmapscan = off';

export const NOW_AND_THEN = 'random() < 0.125::float8';

/** `work` must skip locked rows, so that no commit waits. `name` is that of the function and of the trigger. */
export function tidier(table: string, name: string, { home }: Names, work: string, when = NOW_AND_THEN): string[] {
  // Tidying reads the table, which can cost a serializable transaction a retry.
  const body = `if current_setting('transaction_isolation') = 'serializable' and random() > 0.1 then return null; end if;
if not exists (select from ${table} where ctid = new.ctid) then return null; end if;
if ${AT_READ_COMMITTED} then
  ${work}
else
  begin
    ${work}
  exception when serialization_failure then null;
  end;
end if;
return null;`;
  return [
    // A published table with no key refuses deletes.
    `alter table ${table} replica identity full;`,
    routine(`${home}${name}()`, 'trigger', 'fc_rows tid[]', body, `${AS_INSTALLER} ${BY_INDEX}`),
    `create constraint trigger ${name} after insert on ${table} deferrable initially deferred
  for each row when (${when}) execute function ${home}${name}();`,
  ];
}
