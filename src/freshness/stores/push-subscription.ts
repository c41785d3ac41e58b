import { type Clock, systemClock, withDeadline } from '../../base/clock.ts';
import type { StoreHost } from '../store.ts';

/** One connection that receives pushes. */
export interface PushConnection {
  /** Connects and subscribes. */
  open(): Promise<void>;
  ping(): Promise<unknown>;
  /** Must work in any state, and not wait for a server that has stalled. */
  close(): void;
}

const FIRST_RETRY_MS = 50;
const LAST_RETRY_MS = 5000;
const OPEN_TIMEOUT_MS = 10_000;
/** A connection that only listens would never notice that its server is gone, so it is pinged. */
const PING_INTERVAL_MS = 15_000;

/**
 * Keeps a push connection open, and reconnects with back-off. Pushes that are sent while it is down are lost, so each
 * time that it connects, every table is expired.
 */
export class PushSubscription<C extends PushConnection> {
  /** The connection attempt that is under way, or else the outcome of the last one. */
  attempt: Promise<C>;
  #connection: C | undefined;
  #cancelTimer = () => {};
  #retryIn = FIRST_RETRY_MS;
  readonly #host: StoreHost;
  readonly #create: (lost: (error: unknown) => void) => C;
  readonly #clock: Clock;

  constructor(host: StoreHost, create: (lost: (error: unknown) => void) => C, clock: Clock = systemClock) {
    this.#host = host;
    this.#create = create;
    this.#clock = clock;
    this.attempt = this.#connect();
  }

  /** Resolves when the attempt ends, for `StoreSession.ready`. It never rejects, as the host is told of a failure. */
  get settled(): Promise<void> {
    return this.attempt.then(
      () => {},
      () => {},
    );
  }

  close(): void {
    const connection = this.#connection;
    this.#connection = undefined;
    this.#cancelTimer();
    connection?.close();
  }

  #connect(): Promise<C> {
    const connection: C = this.#create((error) => this.#lose(connection, error));
    this.#connection = connection;
    const attempt = withDeadline(this.#clock, OPEN_TIMEOUT_MS, connection.open()).then(() => {
      if (this.#connection !== connection) throw new Error('the connection was closed as it opened');
      this.#pingLater(connection);
      this.#host.changed();
      return connection;
    });
    attempt.catch((error) => this.#lose(connection, error));
    return attempt;
  }

  #pingLater(connection: C): void {
    this.#cancelTimer = this.#clock.after(PING_INTERVAL_MS, () => {
      withDeadline(this.#clock, PING_INTERVAL_MS, connection.ping()).then(
        () => {
          if (this.#connection !== connection) return;
          // The back-off is reset by a ping, not on connecting. Otherwise a server that accepts connections and drops
          // them at once would cause a reload every 50 ms.
          this.#retryIn = FIRST_RETRY_MS;
          this.#pingLater(connection);
        },
        (error) => this.#lose(connection, error),
      );
    });
  }

  #lose(connection: C, error: unknown): void {
    if (this.#connection !== connection) return;
    this.close();
    this.attempt = Promise.reject(error);
    this.attempt.catch(() => {});
    // The delay is random, as all processes of a fleet lose their connections together.
    this.#cancelTimer = this.#clock.after(this.#retryIn * (0.5 + Math.random() / 2), () => {
      this.attempt = this.#connect();
    });
    this.#retryIn = Math.min(this.#retryIn * 2, LAST_RETRY_MS);
    this.#host.failed(error);
  }
}
