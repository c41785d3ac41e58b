import type { Line } from './subscription.ts';

/** One channel serves a whole database. See docs/formats.md. */
export const CHANNEL = 'finder_cache';

/** The part of a `pg` client that is used. */
export interface PgClient {
  connect(): Promise<unknown>;
  query(sql: string, params?: unknown[]): Promise<unknown>;
  end(): Promise<void>;
  on(event: 'notification', listener: (message: { channel: string; payload?: string }) => void): unknown;
  on(event: 'error' | 'end', listener: (error?: Error) => void): unknown;
  readonly connection?: { readonly stream?: { destroy(): void } };
}

/** A connection of its own that listens, and also notifies: a commit that is being published still holds its own. */
export class Listener implements Line {
  #client: PgClient | undefined;
  #closed = false;
  /** `pg` wants one query at a time on a client. */
  #queue: Promise<unknown> = Promise.resolve();
  readonly #create: () => Promise<PgClient>;
  readonly #received: (payload: string | undefined) => void;
  readonly #lost: (error: unknown) => void;

  constructor(create: () => Promise<PgClient>, received: (payload?: string) => void, lost: (error: unknown) => void) {
    this.#create = create;
    this.#received = received;
    this.#lost = lost;
  }

  async open(): Promise<void> {
    const client = await this.#create();
    if (this.#closed) return;
    this.#client = client;
    client.on('error', this.#lost);
    client.on('end', () => this.#lost(new Error('the listening connection ended')));
    client.on('notification', ({ payload }) => this.#received(payload));
    await client.connect();
    await this.#query(`listen ${CHANNEL}`);
  }

  ping(): Promise<unknown> {
    return this.#query('select 1');
  }

  notify(payload: string): Promise<unknown> {
    return this.#query('select pg_notify($1, $2)', [CHANNEL, payload]);
  }

  close(): void {
    this.#closed = true;
    this.#client?.end().catch(() => {});
    // `end` has said goodbye, and would wait for the server's.
    this.#client?.connection?.stream?.destroy();
  }

  #query(sql: string, params?: unknown[]): Promise<unknown> {
    const result = this.#queue.then(() => this.#client?.query(sql, params));
    this.#queue = result.catch(() => {});
    return result;
  }
}
