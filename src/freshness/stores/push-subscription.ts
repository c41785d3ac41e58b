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
/** A connection that only listens never learns by itself that its peer is gone. */
const PING_INTERVAL_MS = 15_000;

/** Keeps one connection open, with back-off. Pushes sent while it was down are lost, so it then expires every table. */
export class PushSubscription<C extends PushConnection> {
  /** Settles with the attempt that is under way, or made last. */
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

  /** For `StoreSession.ready`. A failure has been reported already. */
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
          // Only now, or a server that accepts and drops at once would cause a reload every 50 ms.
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
    // Spread out, as a whole fleet loses its connections together.
    this.#cancelTimer = this.#clock.after(this.#retryIn * (0.5 + Math.random() / 2), () => {
      this.attempt = this.#connect();
    });
    this.#retryIn = Math.min(this.#retryIn * 2, LAST_RETRY_MS);
    this.#host.failed(error);
  }
}
