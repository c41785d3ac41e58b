import { randomUUID } from 'node:crypto';
import { systemClock, withDeadline } from '../../base/clock.ts';
import { FinderCacheError } from '../../base/errors.ts';
import type { PgClient } from '../../database/sql-client.ts';
import type { PushConnection } from './push-subscription.ts';

/** The one channel that carries the push messages of a whole database. See docs/formats.md. */
export const NOTIFY_CHANNEL = 'finder_cache';
/** Carries only the message by which a listener tests that notifications reach it. */
const PROBE_CHANNEL = 'finder_cache_probe';
const PROBE_TIMEOUT_MS = 2000;
const DEAF =
  "The postgres store's LISTEN hears nothing, as happens through a transaction pooler, so changes arrive only within ttl. Set 'listen' to the URL of a direct connection.";

interface ListenerEvents {
  received(payload: string | undefined): void;
  lost(error: unknown): void;
  /** Called when the connection works but no notification reaches it, as behind a transaction pooler. */
  deaf(error: Error): void;
}

function hangUp(client: PgClient | undefined): void {
  client?.end().catch(() => {});
  // `end` has told the server, and would now wait for it to close the socket, which a stalled server never does.
  client?.connection?.stream?.destroy();
}

/**
 * The dedicated connection that LISTENs for pushes. It also sends this process's NOTIFYs, as a commit that is being
 * published still holds its pooled connection, and the pool may have no other.
 */
export class PostgresListener implements PushConnection {
  #client: PgClient | undefined;
  #prober: PgClient | undefined;
  #closed = false;
  /** Keeps the queries in order, as a `pg` client runs only one at a time. */
  #queue: Promise<unknown> = Promise.resolve();
  readonly #create: () => Promise<PgClient>;
  readonly #events: ListenerEvents;

  constructor(create: () => Promise<PgClient>, events: ListenerEvents) {
    this.#create = create;
    this.#events = events;
  }

  async open(): Promise<void> {
    const client = await this.#create();
    if (this.#closed) return;
    const { received, lost } = this.#events;
    const probe = randomUUID();
    this.#client = client;
    client.on('error', lost);
    client.on('end', () => lost(new Error('the listening connection ended')));
    const heard = new Promise<void>((resolve) => {
      client.on('notification', ({ channel, payload }) => {
        if (channel === NOTIFY_CHANNEL) received(payload);
        else if (payload === probe) resolve();
      });
    });
    await client.connect();
    await this.#query(`listen ${NOTIFY_CHANNEL}; listen ${PROBE_CHANNEL}`);
    // A probe that cannot be sent proves nothing, so its failure is not reported.
    this.#testHearing(probe, heard).catch(() => {});
  }

  /** Tests that a notification arrives. A second connection sends it, as a pooler may return the listener's own. */
  async #testHearing(probe: string, heard: Promise<void>): Promise<void> {
    const prober = await this.#create();
    if (this.#closed) return;
    this.#prober = prober;
    prober.on('error', () => {});
    const sent = prober.connect().then(() => prober.query('select pg_notify($1, $2)', [PROBE_CHANNEL, probe]));
    await withDeadline(systemClock, PROBE_TIMEOUT_MS, sent).finally(() => hangUp(prober));
    await withDeadline(systemClock, PROBE_TIMEOUT_MS, heard).catch(() => {
      if (!this.#closed) this.#events.deaf(new FinderCacheError('STORE_FAILED', DEAF));
    });
  }

  ping(): Promise<unknown> {
    return this.#query('select 1');
  }

  notify(payload: string): Promise<unknown> {
    return this.#query('select pg_notify($1, $2)', [NOTIFY_CHANNEL, payload]);
  }

  close(): void {
    this.#closed = true;
    hangUp(this.#client);
    hangUp(this.#prober);
  }

  #query(sql: string, params?: unknown[]): Promise<unknown> {
    const result = this.#queue.then(() => this.#client?.query(sql, params));
    this.#queue = result.catch(() => {});
    return result;
  }
}
