import { classifyFailure } from './dialects/failures.ts';
import type { DiscardConnection } from './native-client.ts';
import type { SqlSyntax } from './sql/lexer.ts';
import type { PinnedConnection } from './sql-client.ts';

/** The reservations by connection. The map is for the whole process, as two ORMs can share a pool. */
const reservations = new WeakMap<object, ReservedConnection>();

export const findReservation = (connection: object) => reservations.get(connection);

const ENDS_TRANSACTION = /^(?:commit|rollback);?$/i;

export interface ReservationCallbacks {
  /** Returns the function that closes the connection, if that is known yet. */
  closer(): DiscardConnection | undefined;
  /** Called when the connection has been closed, but MySQL may still be running its last statement. */
  orphaned?(thread: number, sql: string): void;
}

/** A pooled connection while the cache's own statements use it. It goes back to the pool as it came, or is closed. */
export class ReservedConnection {
  readonly pinned: PinnedConnection;
  /** Whether a statement on this connection has given up on a lock. */
  hitContention = false;
  readonly #syntax: SqlSyntax;
  readonly #callbacks: ReservationCallbacks;
  /** The `reject` function of each statement that is under way. */
  readonly #pending = new Set<(error: unknown) => void>();
  #lastSql = '';
  #discarded: Error | undefined = undefined;

  constructor(pinned: PinnedConnection, syntax: SqlSyntax, callbacks: ReservationCallbacks) {
    this.pinned = pinned;
    this.#syntax = syntax;
    this.#callbacks = callbacks;
    reservations.set(pinned.connection, this);
  }

  /** Ends the reservation, just before the connection goes back to the pool. */
  release(): void {
    reservations.delete(this.pinned.connection);
  }

  /**
   * Wraps every statement on the connection. If the server does not answer, or a commit or rollback fails, the
   * connection's state is unknown, so it is closed.
   */
  guard<T>(sql: string, run: () => Promise<T>): Promise<T> {
    if (this.#discarded) return Promise.reject(this.#discarded);
    this.#lastSql = sql;
    return new Promise((resolve, reject) => {
      this.#pending.add(reject);
      run().then(
        (result) => this.#pending.delete(reject) && resolve(result),
        (error) => {
          reject(error);
          this.#pending.delete(reject);
          const failure = classifyFailure(this.#syntax, error);
          this.hitContention ||= failure === 'contended';
          if (failure === 'unanswered' || ENDS_TRANSACTION.test(sql)) this.discard(error, { busy: true });
        },
      );
    });
  }

  /** Closes the connection, which also ends its transaction and frees its locks. */
  discard(cause = new Error('the connection was given up'), { busy } = { busy: this.#pending.size > 0 }): void {
    const close = this.#callbacks.closer();
    if (this.#discarded || !close) return;
    this.#discarded = cause;
    const thread = close({ busy });
    if (thread !== undefined) this.#callbacks.orphaned?.(thread, this.#lastSql);
    this.pinned.discarded?.();
    for (const reject of this.#pending) reject(cause);
  }
}
