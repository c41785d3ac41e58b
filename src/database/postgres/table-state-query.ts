import type { Query } from '../../base/sql-types.ts';
import { DEFAULT_ISOLATION_SQL, isRepeatableReadOrAbove } from '../dialects/postgres.ts';
import type { PoolState, PrimaryDatabase } from '../primary-database.ts';
import { fingerprintSql, isReadableTable, versionFitsShape } from './fingerprint.ts';
import { quoteTableName } from './quoting.ts';
import { shapeStampSql, type TableShape } from './table-shape.ts';

/** Thrown when a table's definition has changed since it was described, so that the rows just read cannot be used. */
export class ShapeChangedError extends Error {}

interface TableState {
  /** The fingerprint of each table, if fingerprints were requested. */
  readonly versions: string[];
  /** Whether each of the extra conditions is true. */
  readonly holds: boolean[];
}

interface StateQueryOptions {
  /** Whether to compute fingerprints. If not, the expression only takes the tables' locks and checks their shapes. */
  readonly fingerprints: boolean;
  /** Extra SQL conditions to evaluate in the same statement. */
  readonly conditions?: readonly string[];
}

/** An expression that takes the table's locks and reads no row. */
const lockSql = (shape: TableShape) =>
  isReadableTable(shape) ? `coalesce((select '' from ${quoteTableName(shape.table)} limit 0), ':')` : `':'`;

/**
 * An SQL expression that a load evaluates in the same statement or transaction as its rows. It returns the tables'
 * fingerprints as of those rows, and checks that the tables' definitions are unchanged. No reload could be trusted
 * without that check, which costs about 4 % of the statement.
 *
 * A named prepared statement would save about a quarter of a small reload's statement, but some poolers cannot keep
 * one.
 */
export class TableStateQuery {
  readonly sql: string;
  /** The result, once `parse` has been given the expression's value. */
  state: TableState | undefined = undefined;
  readonly #pool: PoolState;
  readonly #shapes: readonly TableShape[];
  readonly #catalogCheck;

  constructor(
    { catalog, pool }: PrimaryDatabase,
    shapes: readonly TableShape[],
    { fingerprints, conditions = [] }: StateQueryOptions,
  ) {
    this.#pool = pool;
    this.#shapes = shapes;
    this.#catalogCheck = catalog.piggybackCheck();
    const versions = shapes.map((shape) =>
      fingerprints ? fingerprintSql(shape) : `${lockSql(shape)} || ${shapeStampSql(shape)}`,
    );
    const parts = [
      `array[${versions.join(', ')}]`,
      `array[${conditions.join(', ')}]::bool[]`,
      DEFAULT_ISOLATION_SQL,
      this.#catalogCheck?.sql ?? 'null',
    ];
    this.sql = `json_build_array(${parts.join(', ')})::text`;
  }

  /**
   * Sends the expression as its own statement. Sent first in a transaction, it takes all locks before any row is read.
   */
  async run(query: Query): Promise<TableState> {
    const [{ state }] = await query(`select ${this.sql} as state`);
    return this.parse(state as string);
  }

  /** Reads the expression's value. Throws a `ShapeChangedError` if a table's definition has changed. */
  parse(value: string): TableState {
    const [versions, holds, isolation, catalog] = JSON.parse(value);
    this.#catalogCheck?.saw(catalog);
    this.#pool.learn({ repeatableReadByDefault: isRepeatableReadOrAbove(isolation) });
    if (!this.#shapes.every((shape, i) => versionFitsShape(versions[i], shape))) throw new ShapeChangedError();
    this.state = { versions, holds };
    return this.state;
  }
}
