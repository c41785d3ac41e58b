import type { Query } from '../base/sql-types.ts';
import type { PrimaryDatabase } from './primary-database.ts';

/** A background statement that takes longer than this is abandoned, and its connection is closed. */
const GIVE_UP_MS = 10_000;

/**
 * Thrown at the end of a transaction in which a statement gave up on a lock, if the code inside swallowed that error.
 */
export class LockContentionError extends Error {}

/**
 * Provides connections to the primary for one piece of the cache's own work, such as a load. It takes a connection from
 * the pool for each statement or transaction, and holds none in between.
 */
export class ConnectionProvider {
  readonly #database: PrimaryDatabase;
  readonly #signal: AbortSignal | undefined;

  /** When `signal` aborts, any connection that is in use is closed. */
  constructor(database: PrimaryDatabase, signal?: AbortSignal) {
    this.#database = database;
    this.#signal = signal;
  }

  readonly query: Query = (sql, params) => this.withConnection((context) => this.#database.query(sql, params, context));

  /** Runs `statement` on one connection, outside any transaction. Pass `context` to MikroORM as the transaction. */
  withConnection<T>(statement: (context: object) => Promise<T>): Promise<T> {
    return this.#database.reserve(this.#signal, ({ pinned }) => statement(pinned.context));
  }

  /**
   * Runs `read` in a transaction whose statements all see the same state of the database. On PostgreSQL they fail
   * rather than wait for a lock, unless `avoidPinning` forbids the setting that this needs.
   */
  inTransaction<T>(read: (transaction: object, query: Query) => Promise<T>): Promise<T> {
    const database = this.#database;
    const { syntax } = database.dialect;
    // SQLite has no isolation level to set: all of its transactions are serializable.
    const options = { isolate: syntax !== 'sqlite' };
    return database.reserve(this.#signal, (reservation) =>
      reservation.pinned.transaction(options, async (transaction) => {
        const query: Query = (sql, params) => database.query(sql, params, transaction);
        if (syntax === 'postgres' && !database.avoidPinning) await query('set local lock_timeout = 1');
        const result = await read(transaction, query);
        if (reservation.hitContention) throw new LockContentionError();
        return result;
      }),
    );
  }
}

/** Runs statements that no caller waits for, on pooled connections that the cache takes for itself. */
export function queryInBackground<T>(database: PrimaryDatabase, work: (query: Query) => Promise<T>): Promise<T> {
  const overdue = new AbortController();
  const cancel = database.clock.after(GIVE_UP_MS, () => overdue.abort());
  return database.runShared(() => work(new ConnectionProvider(database, overdue.signal).query)).finally(cancel);
}
