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
const KILL_WAIT_MS = 1000;
/** `finishReads` gives up after this many idle polls in a row. One poll could fall between two statements of a read. */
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

/** What the cache knows about the pool's connections, from following the application's statements. */
export interface PoolState {
  /**
   * Set while a connection is "stray": back in the pool with an open transaction or changed settings, which any
   * statement might then meet. The text describes that state.
   */
  readonly stray: string | undefined;
  /** Counts the times that `stray` has become set, to reveal a stray connection that came and went. */
  readonly strays: number;
  get(connection: object): { readonly dirty: boolean; readonly discard: DiscardConnection | undefined } | undefined;
  /** Records the default settings and isolation level that one of the cache's own statements has seen. */
  learn(defaults: ConnectionDefaults): void;
}

interface PrimaryDatabaseOptions {
  readonly clock: Clock;
  readonly dialect: Dialect;
  readonly client: SqlClient;
  readonly catalog: CatalogCache;
  readonly pool: PoolState;
  /** Send no statement that would make a proxy pin the client to one server connection. */
  readonly avoidPinning: boolean;
  /** Called when some work may have read from a stray connection, so that nothing which was read can be kept. */
  strayed(): void;
  report(error: FinderCacheError): void;
}

/**
 * The cache's access to the primary database. It reserves clean connections for the cache's own statements, and tracks
 * the work under way so that the ORM can close cleanly.
 */
export class PrimaryDatabase {
  closed = false;
  readonly clock: Clock;
  readonly dialect: Dialect;
  readonly client: SqlClient;
  readonly catalog: CatalogCache;
  readonly pool: PoolState;
  readonly avoidPinning: boolean;
  readonly report: PrimaryDatabaseOptions['report'];
  /** The application's reads that are being served through the cache. */
  readonly reads = new InFlightCounter();
  /** The statements, the application's and the cache's, that are waiting for a connection or for an answer. */
  readonly statements = new InFlightCounter();
  readonly #onStray: () => void;
  readonly #sharedWork = new InFlightCounter();
  readonly #kills = new InFlightCounter();
  readonly #reservations = new Set<ReservedConnection>();

  constructor(options: PrimaryDatabaseOptions) {
    this.clock = options.clock;
    this.dialect = options.dialect;
    this.client = options.client;
    this.catalog = options.catalog;
    this.pool = options.pool;
    this.avoidPinning = options.avoidPinning;
    this.report = options.report;
    this.#onStray = options.strayed;
  }

  /** Runs one statement in `transaction`, or else on any pooled connection. */
  query(sql: string, params: readonly unknown[] = [], transaction?: object): ReturnType<Query> {
    return this.client.query(sql, params, transaction);
  }

  /** Runs work that several requests share, outside the async context of any of them. `close` waits for this work. */
  runShared<T>(work: () => Promise<T>): Promise<T> {
    return this.#sharedWork.track(this.guardAgainstStrays(() => runDetached(work)));
  }

  /**
   * Runs work that uses any pooled connection. If it may have met a stray one, `strayed` drops what the cache holds.
   */
  guardAgainstStrays<T>(work: () => Promise<T>): Promise<T> {
    const { stray, strays } = this.pool;
    return work().finally(() => {
      if (stray || this.pool.strays !== strays) this.#onStray();
    });
  }

  /**
   * Runs `work` on a pooled connection. Throws a `Bypass` if the connection was left in a transaction or with settings.
   */
  reserve<T>(signal: AbortSignal | undefined, work: (reservation: ReservedConnection) => Promise<T>): Promise<T> {
    return this.closed ? Promise.reject(CACHE_CLOSED) : this.#reserve(signal, work, this.#killOrphan);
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
        // Closing the cache aborts the work under way. A bypass sends the callers who still wait for it to SQL.
        throw this.closed ? CACHE_CLOSED : error;
      } finally {
        this.#reservations.delete(reservation);
        signal?.removeEventListener('abort', abandon);
        reservation.release();
      }
    });
    return this.statements.track(reserved);
  }

  /**
   * Kills a MySQL statement whose connection was closed. It tries once: if that fails, the statement runs to its end.
   */
  readonly #killOrphan = (thread: number, sql: string): void => {
    const kill = (reservation: ReservedConnection) => {
      const query: Query = (text, params) => this.query(text, params, reservation.pinned.context);
      return withDeadline(this.clock, KILL_WAIT_MS, killOrphanedQuery(query, thread, sql), () => reservation.discard());
    };
    this.#kills.track(runDetached(() => this.#reserve(undefined, kill)));
  };

  /**
   * Lets the reads under way finish before the ORM closes. Ending a pool waits for a running statement however long it
   * takes, and a read through the cache, which may be several statements, deserves the same. A read that is waiting for
   * something other than a statement is left behind.
   */
  async finishReads(): Promise<void> {
    const ended = this.reads.drained().then(() => true);
    // MikroORM closes SQLite at once, even while a statement waits for an open transaction.
    const busy = () => this.statements.count > 0 && this.dialect.syntax !== 'sqlite';
    for (let idle = 0; idle < IDLE_POLLS; idle = busy() ? 0 : idle + 1) {
      if (await withDeadline(this.clock, CLOSE_WAIT_MS / IDLE_POLLS, ended).catch(() => false)) return;
    }
  }

  /**
   * Waits briefly for the cache's own work, as a pool that is ended while it opens a connection never finishes ending.
   */
  async close(): Promise<void> {
    this.closed = true;
    await withDeadline(this.clock, CLOSE_WAIT_MS, this.#sharedWork.drained()).catch(() => {
      for (const reservation of this.#reservations) reservation.discard();
    });
    await withDeadline(this.clock, CLOSE_WAIT_MS, this.#kills.drained()).catch(() => {});
  }

  reopen(): void {
    this.closed = false;
    this.catalog.markStale();
  }
}
