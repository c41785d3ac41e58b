import { type Clock, systemClock, withDeadline } from '../base/clock.ts';
import type { StoreHost } from '../freshness/store.ts';

/** One connection that receives pushes. */
export interface Line {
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

/** Keeps one line open, with back-off. Pushes sent while it was down are lost, so it then expires every table. */
export class Subscription<L extends Line> {
  /** Settles with the attempt that is under way, or made last. */
  attempt: Promise<L>;
  #line: L | undefined;
  #cancelTimer = () => {};
  #retryIn = FIRST_RETRY_MS;
  readonly #host: StoreHost;
  readonly #create: (lost: (error: unknown) => void) => L;
  readonly #clock: Clock;

  constructor(host: StoreHost, create: (lost: (error: unknown) => void) => L, clock: Clock = systemClock) {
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
    const line = this.#line;
    this.#line = undefined;
    this.#cancelTimer();
    line?.close();
  }

  #connect(): Promise<L> {
    const line: L = this.#create((error) => this.#lose(line, error));
    this.#line = line;
    const attempt = withDeadline(this.#clock, OPEN_TIMEOUT_MS, line.open()).then(() => {
      if (this.#line !== line) throw new Error('the connection was closed as it opened');
      this.#pingLater(line);
      this.#host.changed();
      return line;
    });
    attempt.catch((error) => this.#lose(line, error));
    return attempt;
  }

  #pingLater(line: L): void {
    this.#cancelTimer = this.#clock.after(PING_INTERVAL_MS, () => {
      withDeadline(this.#clock, PING_INTERVAL_MS, line.ping()).then(
        () => {
          if (this.#line !== line) return;
          // Only now, or a server that accepts and drops at once would cause a reload every 50 ms.
          this.#retryIn = FIRST_RETRY_MS;
          this.#pingLater(line);
        },
        (error) => this.#lose(line, error),
      );
    });
  }

  #lose(line: L, error: unknown): void {
    if (this.#line !== line) return;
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
