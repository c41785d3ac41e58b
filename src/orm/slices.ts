import type { MikroORM } from '@mikro-orm/core';
import { inSlices } from '../table/clock.ts';
import type { Data } from '../table/contents.ts';
import { wrapMethod } from './wrap.ts';

/** A large result would block the event loop twice: as `pg` parses it, and as MikroORM renames its columns. */
const FETCH_ROWS = 5000;
const MAP_ROWS = 2000;
/** Travels in the logging options, the one thing of a find that reaches the connection as given. */
const SLICED = Symbol('finderCache.sliced');

interface Sliced {
  /** Read through a cursor, which ends with the load's transaction. */
  readonly cursor: boolean;
  map?: (row: Data) => Data;
}

async function throughCursor(send: (sql: string, params: unknown[]) => Promise<Data[]>, sql: string, params: []) {
  await send(`declare finder_cache no scroll cursor for ${sql}`, params);
  const rows: Data[] = [];
  for (;;) {
    const page = await send(`fetch ${FETCH_ROWS} from finder_cache`, []);
    rows.push(...page);
    if (page.length < FETCH_ROWS) return rows;
  }
}

export function allowSlices({ driver }: MikroORM): void {
  wrapMethod('Connection', driver.getConnection('write'), 'execute', (original) => {
    return function (sql, params, method, transaction, logging) {
      if (!logging?.[SLICED]?.cursor) return original.call(this, sql, params, method, transaction, logging);
      return throughCursor(
        (text, values) => original.call(this, text, values, method, transaction, logging),
        sql,
        params,
      );
    };
  });
  wrapMethod('Driver', driver, 'mapResult', (original) => {
    return function (row, meta, populate, builder, seen) {
      const sliced: Sliced | undefined = builder?.loggerContext?.[SLICED];
      // Joined rows are merged as soon as they are mapped.
      if (!sliced || (!sliced.map && this.joinedProps(meta, populate).length > 0)) {
        return original.call(this, row, meta, populate, builder, seen);
      }
      sliced.map ??= (raw) => original.call(this, raw, meta, populate, builder, seen);
      return row;
    };
  });
}

/** Runs the driver's `find` with `options`, and lets the event loop turn while its rows are taken in. */
export async function findInSlices(
  options: { logging?: object },
  cursor: boolean,
  find: (options: object) => Promise<Data[]>,
): Promise<Data[]> {
  const sliced: Sliced = { cursor };
  const rows = await find({ ...options, logging: { ...options.logging, [SLICED]: sliced } });
  const { map } = sliced;
  if (map) {
    await inSlices(rows.length, MAP_ROWS, (i) => {
      rows[i] = map(rows[i]);
    });
  }
  return rows;
}
