import type { Query } from '../../base/sql-types.ts';
import { DEFAULT_ISOLATION_SQL, isRepeatableReadOrAbove } from '../dialects/postgres.ts';
import type { PoolState, PrimaryDatabase } from '../primary-database.ts';
import { fingerprintSql, isReadableTable, versionFitsShape } from './fingerprint.ts';
import { quoteTableName } from './quoting.ts';
import { shapeStampSql, type TableShape } from './table-shape.ts';

/** Thrown where a table is no longer as it was described, so that what was read cannot be used. */
export class ShapeChangedError extends Error {}

export interface TableState {
  /** One per table: its fingerprint, if those were asked for. */
  readonly versions: string[];
  /** Whether each of the conditions holds. */
  readonly holds: boolean[];
}

interface StateQueryOptions {
  /** Without them, it only takes the tables' locks and confirms their shapes. */
  readonly fingerprints: boolean;
  /** SQL conditions to evaluate as well. */
  readonly conditions?: readonly string[];
}

/** Takes the table's locks, and reads nothing. */
const lockSql = (shape: TableShape) =>
  isReadableTable(shape) ? `coalesce((select '' from ${quoteTableName(shape.table)} limit 0), ':')` : `':'`;

/** An expression that is evaluated in the same state of PostgreSQL as some rows, and says what that state was. */
export class TableStateQuery {
  readonly sql: string;
  /** Set once the expression's value has been taken in. */
  state: TableState | undefined = undefined;
  readonly #pool: PoolState;
  readonly #shapes: readonly TableShape[];
  readonly #rider;

  constructor(
    { catalog, pool }: PrimaryDatabase,
    shapes: readonly TableShape[],
    { fingerprints, conditions = [] }: StateQueryOptions,
  ) {
    this.#pool = pool;
    this.#shapes = shapes;
    this.#rider = catalog.piggybackCheck();
    const versions = shapes.map((shape) =>
      fingerprints ? fingerprintSql(shape) : `${lockSql(shape)} || ${shapeStampSql(shape)}`,
    );
    const parts = [
      `array[${versions.join(', ')}]`,
      `array[${conditions.join(', ')}]::bool[]`,
      DEFAULT_ISOLATION_SQL,
      this.#rider?.sql ?? 'null',
    ];
    this.sql = `json_build_array(${parts.join(', ')})::text`;
  }

  /** As a statement of its own. The first in a transaction, it takes every lock before any row is read. */
  async run(query: Query): Promise<TableState> {
    const [{ state }] = await query(`select ${this.sql} as state`);
    return this.parse(state as string);
  }

  parse(value: string): TableState {
    const [versions, holds, isolation, catalog] = JSON.parse(value);
    this.#rider?.saw(catalog);
    this.#pool.learn({ repeatableReadByDefault: isRepeatableReadOrAbove(isolation) });
    if (!this.#shapes.every((shape, i) => versionFitsShape(versions[i], shape))) throw new ShapeChangedError();
    this.state = { versions, holds };
    return this.state;
  }
}
