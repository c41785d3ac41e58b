import type { Query } from '../../base/sql-types.ts';

const OWN_THREAD = `select info as info from information_schema.processlist
  where id = ? and id <> connection_id() and db <=> database() and user = substring_index(user(), '@', 1)`;

/**
 * Stops a statement whose connection has been closed. MySQL does not notice that while the statement runs or waits
 * for a lock. Behind a proxy or after a failover the number may be another's, so the thread must be running this text.
 */
export async function killOrphanedQuery(query: Query, thread: number, sql: string): Promise<void> {
  const [running] = await query(OWN_THREAD, [thread]);
  // The server cuts a long text short.
  if (running?.info && sql.startsWith(String(running.info))) await query('kill query ?', [thread]);
}
