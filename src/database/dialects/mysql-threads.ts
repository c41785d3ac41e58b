import type { Query } from '../../base/sql-types.ts';

const OWN_THREAD = `select info as info from information_schema.processlist
  where id = ? and id <> connection_id() and db <=> database() and user = substring_index(user(), '@', 1)`;

/**
 * Kills a statement whose connection has been closed, which MySQL does not notice while the statement runs or waits for
 * a lock. Behind a proxy or after a failover, the thread's id may belong to someone else. So the thread is killed only
 * if it is running this SQL.
 */
export async function killOrphanedQuery(query: Query, thread: number, sql: string): Promise<void> {
  const [running] = await query(OWN_THREAD, [thread]);
  // The process list truncates a long statement.
  if (running?.info && sql.startsWith(String(running.info))) await query('kill query ?', [thread]);
}
