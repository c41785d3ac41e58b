import { Bypass } from '../base/bypass.ts';
import type { Binding } from '../lifecycle/binding.ts';
import { failureOf } from './dialects/failures.ts';
import type { Pinned } from './sql-client.ts';

/** For the whole process, as two ORMs can share a pool. */
const reserved = new WeakMap<object, Reservation>();

export const reservationOf = (connection: object) => reserved.get(connection);

const IN_USE = new Bypass('session-context', 'a pooled connection was left in a transaction, or with settings', {
  remedy: 'Use em.transactional() and SET LOCAL',
  passing: true,
});
const ENDS_TRANSACTION = /^(?:commit|rollback);?$/i;

/** A pooled connection while the cache's own statements have it. They leave it as they found it, or close it. */
export class Reservation {
  readonly pinned: Pinned;
  /** One of its statements has given up on a lock. */
  gaveWay = false;
  readonly #binding: Binding;
  /** The ways to fail the statements that are under way. */
  readonly #sent = new Set<(error: unknown) => void>();
  #discarded: Error | undefined = undefined;

  /** Runs `work` on a connection that is in nobody's transaction. Throws a `Bypass` if it is given another. */
  static use<T>(
    binding: Binding,
    signal: AbortSignal | undefined,
    work: (reservation: Reservation) => Promise<T>,
  ): Promise<T> {
    if (binding.closed) return Promise.reject(new Bypass('disabled', 'the cache is closed', { passing: true }));
    return binding.client.pin(async (pinned) => {
      signal?.throwIfAborted();
      if (binding.transactions.sessions.get(pinned.connection)?.dirty) throw IN_USE;
      const reservation = new Reservation(binding, pinned);
      const abandon = () => reservation.discard();
      signal?.addEventListener('abort', abandon);
      reserved.set(pinned.connection, reservation);
      binding.reservations.add(reservation);
      try {
        return await work(reservation);
      } finally {
        binding.reservations.delete(reservation);
        signal?.removeEventListener('abort', abandon);
        reserved.delete(pinned.connection);
      }
    });
  }

  private constructor(binding: Binding, pinned: Pinned) {
    this.#binding = binding;
    this.pinned = pinned;
  }

  /** Every statement on the connection passes here. */
  guard<T>(sql: string, run: () => Promise<T>): Promise<T> {
    if (this.#discarded) return Promise.reject(this.#discarded);
    return new Promise((resolve, reject) => {
      this.#sent.add(reject);
      run().then(
        (result) => this.#sent.delete(reject) && resolve(result),
        (error) => {
          reject(error);
          this.#sent.delete(reject);
          const failure = failureOf(this.#binding.dialect.syntax, error);
          this.gaveWay ||= failure === 'contended';
          if (failure === 'unanswered' || ENDS_TRANSACTION.test(sql)) this.discard(error, true);
        },
      );
    });
  }

  /** Closes the connection, which also ends its transaction and frees its locks. */
  discard(cause = new Error('the connection was given up'), busy = this.#sent.size > 0): void {
    const close = this.#binding.transactions.sessions.get(this.pinned.connection)?.discard;
    if (this.#discarded || !close) return;
    this.#discarded = cause;
    close(busy);
    this.pinned.discarded?.();
    for (const reject of this.#sent) reject(cause);
  }
}
