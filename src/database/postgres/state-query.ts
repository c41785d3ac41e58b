import type { Query } from '../../base/sql.ts';
import type { Database, PoolState } from '../database.ts';
import { ISOLATION, isStrict } from '../dialects/postgres.ts';
import { fitsShape, isReadable, versionSql } from './fingerprint.ts';
import { type Shape, stampSql } from './shapes.ts';
import { qualified } from './text.ts';

/** Thrown where a table is no longer as it was described, so that what was read cannot be used. */
export class Reshaped extends Error {}

export interface TableState {
  /** One per table: its fingerprint, if those were asked for. */
  readonly versions: string[];
  /** Whether each of the conditions holds. */
  readonly holds: boolean[];
}

interface Asked {
  /** Without them, it only takes the tables' locks and confirms their shapes. */
  readonly fingerprints: boolean;
  /** SQL conditions to evaluate as well. */
  readonly conditions?: readonly string[];
}

/** Takes the table's locks, and reads nothing. */
const lockSql = (shape: Shape) =>
  isReadable(shape) ? `coalesce((select '' from ${qualified(shape.table)} limit 0), ':')` : `':'`;

/** An expression that is evaluated in the same state of PostgreSQL as some rows, and says what that state was. */
export class StateQuery {
  readonly sql: string;
  /** Set once the expression's value has been taken in. */
  state: TableState | undefined = undefined;
  readonly #pool: PoolState;
  readonly #shapes: readonly Shape[];
  readonly #rider;

  constructor({ catalog, pool }: Database, shapes: readonly Shape[], { fingerprints, conditions = [] }: Asked) {
    this.#pool = pool;
    this.#shapes = shapes;
    this.#rider = catalog.rider();
    const versions = shapes.map((shape) =>
      fingerprints ? versionSql(shape) : `${lockSql(shape)} || ${stampSql(shape)}`,
    );
    const parts = [
      `array[${versions.join(', ')}]`,
      `array[${conditions.join(', ')}]::bool[]`,
      ISOLATION,
      this.#rider?.sql ?? 'null',
    ];
    this.sql = `json_build_array(${parts.join(', ')})::text`;
  }

  /** As a statement of its own. The first in a transaction, it takes every lock before any row is read. */
  async ask(query: Query): Promise<TableState> {
    const [{ state }] = await query(`select ${this.sql} as state`);
    return this.hear(state as string);
  }

  hear(value: string): TableState {
    const [versions, holds, isolation, catalog] = JSON.parse(value);
    this.#rider?.saw(catalog);
    this.#pool.learn({ strictByDefault: isStrict(isolation) });
    if (!this.#shapes.every((shape, i) => fitsShape(versions[i], shape))) throw new Reshaped();
    this.state = { versions, holds };
    return this.state;
  }
}
