// Locks the tables of a migration in a way that makes no concurrent writer fail with a deadlock.
import { textArray } from './text.ts';

export const LOCKING_VARIABLES = `tables regclass[]; neighbours regclass[]; one regclass; patience text := current_setting('lock_timeout');
  began timestamptz := clock_timestamp(); turn timestamptz;`;

/**
 * PL/pgSQL that locks all of `tables` and `neighbours`, or releases them all and tries again. An attempt ends after
 * half of `deadlock_timeout`, before a writer that waits for us would look for a deadlock and become its victim. If
 * `online`, it ends after 50 ms. The session's `lock_timeout` bounds all attempts together.
 * Readers of `tables` are blocked too if the SQL test `blocksReaders` holds. A view is locked by an `ALTER` that
 * changes nothing, because `LOCK` on a view would lock its table in the same mode.
 */
export const lockAllTables = (blocksReaders: string, online: boolean | undefined) =>
  `tables := tables || neighbours;
loop turn := clock_timestamp() + least(current_setting('deadlock_timeout')::interval / 2, nullif(patience, '0')::interval${online ? `, '50 ms'` : ''});
  begin foreach one in array array_remove(tables, null) loop
    perform set_config('lock_timeout', greatest(1, 1000 * extract(epoch from turn - clock_timestamp()))::int::text, true);
    execute format(case when (select relkind from pg_class where oid = one) = 'v' then 'alter view %s set (security_invoker)'
      else 'lock table %s in %s exclusive mode' end, one, case when ${blocksReaders} and one <> all(neighbours) then 'access' end); end loop; exit;
  exception when lock_not_available then
    if patience <> '0' and clock_timestamp() - began > patience::interval then raise; end if;
    tables := one || array_remove(tables, one); perform pg_sleep(0.05); end;
end loop; perform set_config('lock_timeout', patience, true);`;

const existingTables = (names: readonly string[]) =>
  `array_remove(array(select to_regclass(unnest(${textArray(names)}))), null)`;

/**
 * A block for the start of a transaction that alters these tables and then replaces their triggers. It skips missing
 * ones.
 */
export const lockAheadBlock = (tables: readonly string[], neighbours: readonly string[], online: boolean | undefined) =>
  `declare ${LOCKING_VARIABLES}
begin tables := ${existingTables(tables)}; neighbours := ${existingTables(neighbours)};
${lockAllTables('true', online)} end`;
