// A load is an ordinary `em.find`. This file changes how its statement is sent, and how its rows are mapped.
import type { EntityProperty } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import { forEachInSlices } from '../base/clock.ts';
import type { RowData } from '../base/sql-types.ts';
import type { ConnectionProvider } from '../database/connection-provider.ts';
import type { TableStateQuery } from '../database/postgres/table-state-query.ts';
import { selectFloatBits } from './exact-floats.ts';

/**
 * Rows are fetched and mapped in slices of these sizes. A large result would otherwise block the event loop twice:
 * while `pg` parses it, and while MikroORM renames its columns.
 */
const FETCH_ROWS = 5000;
const MAP_ROWS = 2000;
/**
 * The key of a `LoadStatement` in the logging options, the only part of a find that reaches the connection unchanged.
 */
export const LOAD_STATEMENT = Symbol('finderCache.loadStatement');

/** How a load's statement is sent. */
export interface LoadDelivery {
  /** Read the rows through a cursor, which ends with the load's transaction. */
  readonly cursor?: boolean;
  /** Supplies the connection, if the load has no transaction. */
  readonly provider?: ConnectionProvider | undefined;
  /** Evaluated in the same statement as the rows, unless it has been evaluated already. */
  readonly stateQuery?: TableStateQuery | undefined;
  /** The float properties that the database prints rounded. Their stored values are read too. */
  readonly rounded?: readonly EntityProperty[];
  /** Refuse the load if MikroORM merges rows, as it can where it joins the owning side of a one-to-one. */
  readonly everyRow?: boolean;
}

/** One statement under way. The hooks on the connection and the driver leave their results here for `findInSlices`. */
export interface LoadStatement extends LoadDelivery {
  /**
   * The state query's value, and the `Bypass` for which no connection was given. Both are dealt with after the find,
   * since the driver would report anything thrown inside it as a database error.
   */
  state?: string;
  refusal?: Bypass;
  /** The driver's row mapper, if mapping has been put off so that it can run in slices. */
  map?: (row: RowData) => RowData;
  /** How many joined rows the statement gave, before MikroORM merged any. */
  joined?: number;
}

type Send = (sql: string, params: unknown[]) => Promise<RowData[]>;

const STATE_COLUMN = 'finder_cache_witness';
const MERGED = new Bypass(
  'mapping',
  'its load has a join, as for a one-to-one, and a key on either side of that repeats',
);

/**
 * Copies the rows without the state column. With `delete`, V8 would make each row a dictionary, which maps several
 * times slower.
 */
function withoutState(rows: readonly RowData[]): RowData[] {
  const names = Object.keys(rows[0]).filter((name) => name !== STATE_COLUMN);
  const blank: RowData = Object.fromEntries(names.map((name) => [name, null]));
  return rows.map((row) => {
    const copy = { ...blank };
    for (const name of names) copy[name] = row[name];
    return copy;
  });
}

/**
 * Sends a statement with the state query's value in its first row. The outer join gives such a row even if the table is
 * empty, and keeps the order of the table's rows.
 */
async function withState(send: Send, sql: string, params: [], load: LoadStatement): Promise<RowData[]> {
  const first = `case when row_number() over () = 1 then ${load.stateQuery?.sql} end as ${STATE_COLUMN}`;
  const joined = await send(`select q.*, ${first} from (select) one left join (${sql}) q on true`, params);
  load.state = joined[0][STATE_COLUMN] as string;
  const rows = withoutState(joined);
  return rows.length === 1 && Object.values(rows[0]).every((value) => value === null) ? [] : rows;
}

async function throughCursor(send: Send, sql: string, params: []) {
  await send(`declare finder_cache no scroll cursor for ${sql}`, params);
  const rows: RowData[] = [];
  for (;;) {
    const page = await send(`fetch ${FETCH_ROWS} from finder_cache`, []);
    rows.push(...page);
    if (page.length < FETCH_ROWS) return rows;
  }
}

/**
 * Sends a load's statement as its `LoadDelivery` says. `execute` is the connection's own method, and runs on `context`
 * if that is given.
 */
export function sendLoadStatement(
  load: LoadStatement,
  findSql: string,
  params: [],
  execute: (sql: string, params: unknown[], context?: object) => Promise<RowData[]>,
): Promise<RowData[]> {
  const { cursor, provider, stateQuery, rounded } = load;
  const sql = rounded?.length ? selectFloatBits(findSql, rounded) : findSql;
  const send: Send = (text, values) => {
    if (!provider) return execute(text, values);
    return provider
      .withConnection((context) => execute(text, values, context))
      .catch((error) => {
        if (error instanceof Bypass) load.refusal = error;
        throw error;
      });
  };
  if (cursor) return throughCursor(send, sql, params);
  return stateQuery && !stateQuery.state ? withState(send, sql, params, load) : send(sql, params);
}

/** Runs the driver's `find` for a load, and maps the rows in slices so that the event loop can turn in between. */
export async function findInSlices(
  options: { logging?: object },
  delivery: LoadDelivery,
  find: (options: object) => Promise<RowData[]>,
): Promise<RowData[]> {
  const load: LoadStatement = { ...delivery };
  const rows = await find({ ...options, logging: { ...options.logging, [LOAD_STATEMENT]: load } }).catch((error) =>
    Promise.reject(load.refusal ?? error),
  );
  const { map, state, joined = 0 } = load;
  if (delivery.everyRow && joined > rows.length) throw MERGED;
  if (state) load.stateQuery?.parse(state);
  if (map) {
    await forEachInSlices(rows.length, MAP_ROWS, (i) => {
      rows[i] = map(rows[i]);
    });
  }
  return rows;
}
