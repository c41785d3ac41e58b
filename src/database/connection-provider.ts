import type { Query } from '../base/sql-types.ts';
import type { PrimaryDatabase } from './primary-database.ts';

/** Thrown by a transaction in which a statement gave up on a lock, and someone caught the error and went on. */
export class LockContentionError extends Error {}

/** The way to the database for one piece of the cache's own work. It holds a connection only while it needs one. */
export class ConnectionProvider {
  readonly #database: PrimaryDatabase;
  readonly #signal: AbortSignal | undefined;

  /** After `signal`, a connection that is in use is closed. */
  constructor(database: PrimaryDatabase, signal?: AbortSignal) {
    this.#database = database;
    this.#signal = signal;
  }

  readonly query: Query = (sql, params) => this.withConnection((context) => this.#database.query(sql, params, context));

  /** `context` stands where MikroORM takes a transaction, and is none. */
  withConnection<T>(statement: (context: object) => Promise<T>): Promise<T> {
    return this.#database.reserve(this.#signal, ({ pinned }) => statement(pinned.context));
  }

  /** Runs `read` in a transaction whose statements all see one state. On PostgreSQL, none waits for a lock, pinning aside. */
  inTransaction<T>(read: (transaction: object, query: Query) => Promise<T>): Promise<T> {
    const database = this.#database;
    const { syntax } = database.dialect;
    // SQLite's transactions are all serializable.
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
