import { Bypass } from '../base/bypass.ts';
import type { Clock } from '../base/clock.ts';
import { withDeadline } from '../base/clock.ts';
import { runDetached } from '../base/detached.ts';
import type { FinderCacheError } from '../base/errors.ts';
import type { Query } from '../base/sql-types.ts';
import type { CatalogCache } from './catalog/catalog-cache.ts';
import type { ConnectionDefaults, Dialect } from './dialects/dialect.ts';
import { killOrphanedQuery } from './dialects/mysql-threads.ts';
import { InFlightCounter } from './in-flight-counter.ts';
import type { DiscardConnection } from './native-client.ts';
import { type ReservationCallbacks, ReservedConnection } from './reserved-connection.ts';
import type { SqlClient } from './sql-client.ts';

const CLOSE_WAIT_MS = 2000;
const STOP_WAIT_MS = 1000;
/** One look could fall between two statements of a read. */
const IDLE_POLLS = 4;

const CACHE_CLOSED = new Bypass('disabled', 'the cache is closed', { transient: true });
const CONNECTION_DIRTY = new Bypass(
  'session-context',
  'a pooled connection was left in a transaction, or with settings',
  {
    remedy: 'Use em.transactional() and SET LOCAL',
    transient: true,
  },
);

/** What is known of the pool's connections, from following the application's statements. */
export interface PoolState {
  /** The state that a pooled connection has been left in, which any statement might meet. */
  readonly stray: string | undefined;
  /** Counts the times that there has come to be one. */
  readonly strays: number;
  get(connection: object): { readonly dirty: boolean; readonly discard: DiscardConnection | undefined } | undefined;
  learn(defaults: ConnectionDefaults): void;
}

export interface PrimaryDatabaseOptions {
  readonly clock: Clock;
  readonly dialect: Dialect;
  readonly client: SqlClient;
  readonly catalog: CatalogCache;
  readonly pool: PoolState;
  /** Send nothing by which a proxy would tie a client to one server connection. */
  readonly avoidPinning: boolean;
  /** Some work may have read from a stray connection, so nothing that was read can be kept. */
  strayed(): void;
  report(error: FinderCacheError): void;
}

/** The primary database, as the cache's own statements reach it. */
export class PrimaryDatabase {
  closed = false;
  readonly clock: Clock;
  readonly dialect: Dialect;
  readonly client: SqlClient;
  readonly catalog: CatalogCache;
  readonly pool: PoolState;
  readonly avoidPinning: boolean;
  readonly report: PrimaryDatabaseOptions['report'];
  /** The reads through the cache that callers wait for. */
  readonly reads = new InFlightCounter();
  /** The statements, anyone's, that wait for a connection or for an answer. */
  readonly statements = new InFlightCounter();
  readonly #strayed: () => void;
  readonly #working = new InFlightCounter();
  readonly #stopping = new InFlightCounter();
  readonly #reservations = new Set<ReservedConnection>();

  constructor(options: PrimaryDatabaseOptions) {
    this.clock = options.clock;
    this.dialect = options.dialect;
    this.client = options.client;
    this.catalog = options.catalog;
    this.pool = options.pool;
    this.avoidPinning = options.avoidPinning;
    this.report = options.report;
    this.#strayed = options.strayed;
  }

  /** Runs one statement, in `transaction` or else on any pooled connection. */
  query(sql: string, params: readonly unknown[] = [], transaction?: object): ReturnType<Query> {
    return this.client.query(sql, params, transaction);
  }

  /** Runs work that is shared among requests, outside the context of each. `close` waits for it. */
  runShared<T>(work: () => Promise<T>): Promise<T> {
    return this.#working.track(this.guardAgainstStrays(() => runDetached(work)));
  }

  /** Work on pooled connections may meet one that was left in a transaction. Nothing that it read is then kept. */
  guardAgainstStrays<T>(work: () => Promise<T>): Promise<T> {
    const { stray, strays } = this.pool;
    return work().finally(() => {
      if (stray || this.pool.strays !== strays) this.#strayed();
    });
  }

  /** Runs `work` on a connection that is in nobody's transaction. Throws a `Bypass` if the pool gives another. */
  reserve<T>(signal: AbortSignal | undefined, work: (reservation: ReservedConnection) => Promise<T>): Promise<T> {
    return this.closed ? Promise.reject(CACHE_CLOSED) : this.#reserve(signal, work, this.#stop);
  }

  #reserve<T>(
    signal: AbortSignal | undefined,
    work: (reservation: ReservedConnection) => Promise<T>,
    orphaned?: ReservationCallbacks['orphaned'],
  ): Promise<T> {
    const reserved = this.client.pin(async (pinned) => {
      signal?.throwIfAborted();
      const state = () => this.pool.get(pinned.connection);
      if (state()?.dirty) throw CONNECTION_DIRTY;
      const reservation = new ReservedConnection(pinned, this.dialect.syntax, {
        closer: () => state()?.discard,
        orphaned,
      });
      const abandon = () => reservation.discard();
      signal?.addEventListener('abort', abandon);
      this.#reservations.add(reservation);
      try {
        return await work(reservation);
      } catch (error) {
        // Closing gives up what is under way. Whoever still waits for it goes to SQL.
        throw this.closed ? CACHE_CLOSED : error;
      } finally {
        this.#reservations.delete(reservation);
        signal?.removeEventListener('abort', abandon);
        reservation.release();
      }
    });
    return this.statements.track(reserved);
  }

  /** It is tried once. If it fails, the thread ends when its statement does. */
  readonly #stop = (thread: number, sql: string): void => {
    const stop = (reservation: ReservedConnection) => {
      const query: Query = (text, params) => this.query(text, params, reservation.pinned.context);
      return withDeadline(this.clock, STOP_WAIT_MS, killOrphanedQuery(query, thread, sql), () => reservation.discard());
    };
    this.#stopping.track(runDetached(() => this.#reserve(undefined, stop)));
  };

  /**
   * Ending a pool waits for a caller's own statement, however long that takes. A read through the cache may be several
   * statements, so it gets the same time before anything is closed. One that waits for something else is left behind.
   */
  async finishReads(): Promise<void> {
    const ended = this.reads.drained().then(() => true);
    // SQLite is closed at once, even under a transaction that a statement is waiting for.
    const busy = () => this.statements.count > 0 && this.dialect.syntax !== 'sqlite';
    for (let idle = 0; idle < IDLE_POLLS; idle = busy() ? 0 : idle + 1) {
      if (await withDeadline(this.clock, CLOSE_WAIT_MS / IDLE_POLLS, ended).catch(() => false)) return;
    }
  }

  /** Waits for the work under way, as a pool that is ended while it opens a connection never finishes ending. */
  async close(): Promise<void> {
    this.closed = true;
    await withDeadline(this.clock, CLOSE_WAIT_MS, this.#working.drained()).catch(() => {
      for (const reservation of this.#reservations) reservation.discard();
    });
    await withDeadline(this.clock, CLOSE_WAIT_MS, this.#stopping.drained()).catch(() => {});
  }

  reopen(): void {
    this.closed = false;
    this.catalog.markStale();
  }
}
