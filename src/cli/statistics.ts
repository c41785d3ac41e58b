// Reads PostgreSQL's statistics for `suggest`: how often each table is scanned and written, and how many rows it has.
import type { MikroORM } from '@mikro-orm/core';
import type { Query, TableName } from '../base/sql-types.ts';
import { quoteTableName, regclassName } from '../database/postgres/quoting.ts';
import { createSqlClient } from '../mikro-orm/create-sql-client.ts';

export interface TableActivity {
  readonly reads: number;
  readonly writes: number;
  /** The row count by the statistics. These lag, can still count deleted rows, and start again at a reset. */
  readonly estimate: number;
  readonly isView: boolean;
  readonly rowSecurity: boolean;
}

export interface DatabaseStatistics {
  /** By `regclass` name. A table that the database lacks has no entry. */
  readonly tables: ReadonlyMap<string, TableActivity>;
  /** Whether the statistics were reset during the sampling window. */
  readonly wasReset: boolean;
  readonly onStandby: boolean;
}

/** Resolves when the sampling window is over. */
type WaitForWindow = () => Promise<unknown>;

/**
 * A partitioned table has no counts of its own, so its partitions' are used. One read may scan several partitions, so
 * the reads are their maximum and not their sum.
 */
const activitySql = (tables: number) => `
  with recursive part(name, top, id) as (
    select name, to_regclass(name)::oid, to_regclass(name)::oid from unnest(array[${Array(tables).fill('?')}]::text[]) name
    union all select name, top, inhrelid from part join pg_inherits on inhparent = id
  )
  select name, top::text as id, t.relkind in ('v', 'f') as is_view, row_security_active(top) as row_security,
    max(s.seq_scan + coalesce(s.idx_scan, 0)) as reads, sum(s.n_tup_ins) as inserts,
    sum(s.n_tup_upd + s.n_tup_del) as changes, sum(s.n_live_tup) as live,
    sum(greatest(s.n_live_tup, c.reltuples::bigint, 0)) filter (where c.relkind <> 'p') as estimate
  from part join pg_class t on t.oid = top join pg_class c on c.oid = part.id left join pg_stat_all_tables s on s.relid = c.oid
  group by name, top, t.relkind`;

const SERVER_STATE_SQL = `select pg_is_in_recovery() as standby, pg_stat_get_db_stat_reset_time(oid)::text as reset
  from pg_database where datname = current_database()`;

/** Must run outside a transaction, since a transaction sees the same statistics each time. */
async function readActivity(query: Query, names: readonly string[]) {
  const rows = await query(activitySql(names.length), names);
  const [{ standby, reset }] = await query(SERVER_STATE_SQL);
  const tables = rows.map((row) => ({
    name: String(row.name),
    id: row.id,
    reads: Number(row.reads),
    inserts: Number(row.inserts),
    changes: Number(row.changes),
    live: Number(row.live),
    facts: { estimate: Number(row.estimate), isView: !!row.is_view, rowSecurity: !!row.row_security },
  }));
  return { tables, reset, onStandby: !!standby };
}

/** Returns the activity during `wait`, or without it since the statistics were last reset. */
export async function readStatistics(
  orm: MikroORM,
  of: readonly TableName[],
  wait?: WaitForWindow,
): Promise<DatabaseStatistics> {
  const read = () => readActivity(createSqlClient(orm).query, [...new Set(of.map(regclassName))]);
  const first = await read();
  await wait?.();
  const last = wait ? await read() : first;
  const before = new Map(first.tables.map((table) => [table.id, table]));
  const tables = new Map<string, TableActivity>();
  let wasReset = last.reset !== first.reset;
  for (const { name, id, reads, inserts, changes, live, facts } of last.tables) {
    // Without a window, the inserts that first filled the table do not count as writes.
    let from = wait ? before.get(id) : { reads: 0, inserts: Math.min(inserts, live), changes: 0 };
    if (from && (reads < from.reads || inserts < from.inserts || changes < from.changes)) {
      [from, wasReset] = [undefined, true];
    }
    const writes = inserts + changes - (from ? from.inserts + from.changes : 0);
    tables.set(name, { reads: reads - (from?.reads ?? 0), writes, ...facts });
  }
  return { tables, wasReset, onStandby: last.onStandby };
}

/**
 * Counts a table's rows, up to `limit`. Undefined if the table is locked or this role may not read it. It uses
 * `tablesample`, which PostgreSQL does not count as a scan, so the next run does not see this as a read.
 */
export function countRows(orm: MikroORM, table: TableName, limit: number): Promise<number | undefined> {
  const { query } = createSqlClient(orm);
  const rows = `select from ${quoteTableName(table)} tablesample system (100) limit ${limit}`;
  return orm.em
    .getConnection('write')
    .transactional(async (transaction) => {
      await query(`set local lock_timeout = '1s'`, [], transaction);
      return Number((await query(`select count(*) as n from (${rows}) t`, [], transaction))[0].n);
    })
    .catch(() => undefined);
}
