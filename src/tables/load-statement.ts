import type { EntityProperty } from '@mikro-orm/core';
import { Bypass } from '../base/bypass.ts';
import { forEachInSlices } from '../base/clock.ts';
import type { RowData } from '../base/sql-types.ts';
import type { ConnectionProvider } from '../database/connection-provider.ts';
import type { TableStateQuery } from '../database/postgres/table-state-query.ts';
import { selectFloatBits } from './exact-floats.ts';

/** A large result would block the event loop twice: as `pg` parses it, and as MikroORM renames its columns. */
const FETCH_ROWS = 5000;
const MAP_ROWS = 2000;
/** Travels in the logging options, the one thing of a find that reaches the connection as given. */
export const LOAD_STATEMENT = Symbol('finderCache.sliced');

/** How a load's statement is sent. */
export interface LoadDelivery {
  /** Read through a cursor, which ends with the load's transaction. */
  readonly cursor?: boolean;
  /** Sends it, where there is no such transaction. */
  readonly borrower?: ConnectionProvider | undefined;
  /** Evaluated in the same statement, unless it has been already. */
  readonly stateQuery?: TableStateQuery | undefined;
  /** The properties whose floats the database prints rounded. Their stored values are read too. */
  readonly rounded?: readonly EntityProperty[];
  /** It is refused if MikroORM merges rows, as it does where it joins the owner of a one-to-one. */
  readonly everyRow?: boolean;
}

export interface LoadStatement extends LoadDelivery {
  /** The state query's value, and the borrower's refusal. The driver would take either's error for the database's. */
  state?: string;
  refusal?: Bypass;
  map?: (row: RowData) => RowData;
  /** How many rows were joined, before any were merged. */
  joined?: number;
}

type Send = (sql: string, params: unknown[]) => Promise<RowData[]>;

const STATE_COLUMN = 'finder_cache_witness';
const MERGED = new Bypass(
  'mapping',
  'its load has a join, as for a one-to-one, and a key on either side of that repeats',
);

/** Copies, as `delete` would turn each row into a dictionary, which is several times slower to map. */
function withoutState(rows: readonly RowData[]): RowData[] {
  const names = Object.keys(rows[0]).filter((name) => name !== STATE_COLUMN);
  const blank: RowData = Object.fromEntries(names.map((name) => [name, null]));
  return rows.map((row) => {
    const copy = { ...blank };
    for (const name of names) copy[name] = row[name];
    return copy;
  });
}

/** The join makes a row for the state where the table has none, and keeps the order of those that it has. */
async function withState(send: Send, sql: string, params: [], sliced: LoadStatement): Promise<RowData[]> {
  const first = `case when row_number() over () = 1 then ${sliced.stateQuery?.sql} end as ${STATE_COLUMN}`;
  const joined = await send(`select q.*, ${first} from (select) one left join (${sql}) q on true`, params);
  sliced.state = joined[0][STATE_COLUMN] as string;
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

/** Sends a load's statement as its delivery says. `execute` is the connection's own, in `context` if that is given. */
export function sendLoadStatement(
  sliced: LoadStatement,
  statement: string,
  params: [],
  execute: (sql: string, params: unknown[], context?: object) => Promise<RowData[]>,
): Promise<RowData[]> {
  const { cursor, borrower, stateQuery, rounded } = sliced;
  const sql = rounded?.length ? selectFloatBits(statement, rounded) : statement;
  const send: Send = (text, values) => {
    if (!borrower) return execute(text, values);
    return borrower
      .withConnection((context) => execute(text, values, context))
      .catch((error) => {
        if (error instanceof Bypass) sliced.refusal = error;
        throw error;
      });
  };
  if (cursor) return throughCursor(send, sql, params);
  return stateQuery && !stateQuery.state ? withState(send, sql, params, sliced) : send(sql, params);
}

/** Runs the driver's `find` with `options`, and lets the event loop turn while its rows are taken in. */
export async function findInSlices(
  options: { logging?: object },
  delivery: LoadDelivery,
  find: (options: object) => Promise<RowData[]>,
): Promise<RowData[]> {
  const sliced: LoadStatement = { ...delivery };
  const rows = await find({ ...options, logging: { ...options.logging, [LOAD_STATEMENT]: sliced } }).catch((error) =>
    Promise.reject(sliced.refusal ?? error),
  );
  const { map, state, joined = 0 } = sliced;
  if (delivery.everyRow && joined > rows.length) throw MERGED;
  if (state) sliced.stateQuery?.parse(state);
  if (map) {
    await forEachInSlices(rows.length, MAP_ROWS, (i) => {
      rows[i] = map(rows[i]);
    });
  }
  return rows;
}
