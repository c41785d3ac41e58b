import type { Cluster, Redis } from 'ioredis';
import type { PushConnection } from './push-subscription.ts';

export type RedisClient = Redis | Cluster;

const isCluster = (client: RedisClient): client is Cluster => client.isCluster;
const mastersOf = (cluster: Cluster) =>
  String(
    cluster
      .nodes('master')
      .map(({ options }) => `${options.host}:${options.port}`)
      .sort(),
  );

/** The user's client, used only while it is connected, so that nothing piles up in its offline queue. */
export class RedisConnection {
  /** Changes whenever the client may be talking to a server that has lost writes. */
  generation = 0;
  readonly client: RedisClient;
  #everReady: boolean;
  #masters: string | undefined;
  #waiting: { resolve(): void; reject(error: Error): void; promise: Promise<void> } | undefined;
  readonly #listeners: Record<string, () => void>;

  constructor(client: RedisClient, reconnected: () => void) {
    this.client = client;
    this.#everReady = client.status === 'ready';
    this.#masters = this.#everReady && isCluster(client) ? mastersOf(client) : undefined;
    const moved = () => {
      this.generation++;
      reconnected();
    };
    const down = () => this.#settle()?.reject(new Error('the Redis client could not connect'));
    this.#listeners = {
      ready: () => {
        if (this.#everReady) moved();
        this.#everReady = true;
        this.#settle()?.resolve();
      },
      // A cluster fails over without reconnecting as a whole.
      refresh: () => {
        const [before, now] = [this.#masters, mastersOf(client as Cluster)];
        this.#masters = now;
        if (before !== undefined && before !== now) moved();
      },
      close: down,
      end: down,
    };
    for (const [event, listener] of Object.entries(this.#listeners)) (client as Redis).on(event, listener);
  }

  /** Waits for a connection that is being made, and fails at once between attempts. */
  async ready(): Promise<void> {
    const { client } = this;
    if (client.status === 'ready') return;
    if (!['wait', 'connecting', 'connect'].includes(client.status)) {
      throw new Error(`the Redis client is not connected (${client.status})`);
    }
    if (!this.#waiting) {
      const waiting = { resolve() {}, reject(_: Error) {} };
      const promise = new Promise<void>((resolve, reject) => Object.assign(waiting, { resolve, reject }));
      this.#waiting = { ...waiting, promise };
    }
    const { promise } = this.#waiting;
    if (client.status === 'wait') client.connect().catch(() => {});
    return promise;
  }

  /** Reads from the master: with `scaleReads`, a lone HMGET could go to a replica that lags. */
  async readFields(key: string, fields: readonly string[]): Promise<(string | null)[]> {
    const { client } = this;
    if (!isCluster(client) || client.options.scaleReads === 'master') return client.hmget(key, ...fields);
    const [[error, values]] = (await client
      .multi()
      .hmget(key, ...fields)
      .exec()) as [Error | null, (string | null)[]][];
    if (error) throw error;
    return values;
  }

  /** Leaves the client open: it is the user's. */
  release(): void {
    for (const [event, listener] of Object.entries(this.#listeners)) (this.client as Redis).off(event, listener);
    this.#settle()?.reject(new Error('the cache was closed'));
  }

  #settle() {
    const waiting = this.#waiting;
    this.#waiting = undefined;
    return waiting;
  }
}

/** Reconnecting is left to `Subscription`, which must know of every gap. */
const SUBSCRIBER_OPTIONS = {
  lazyConnect: true,
  retryStrategy: null,
  sentinelRetryStrategy: () => null,
  autoResubscribe: false,
  disconnectTimeout: 50,
};

/** A subscriber set up as the user's client is. Any node of a cluster gets every message. */
export function subscriberConnection(
  connection: RedisConnection,
  channel: string,
  received: (message: string) => void,
  lost: (error: unknown) => void,
): PushConnection {
  let subscriber: Redis | undefined;
  let closed = false;
  return {
    async open() {
      const { client } = connection;
      if (isCluster(client)) await connection.ready();
      if (closed) return;
      const nodes = isCluster(client) ? client.nodes('master') : [client];
      subscriber = nodes[Math.floor(Math.random() * nodes.length)].duplicate(SUBSCRIBER_OPTIONS);
      subscriber.on('error', lost);
      subscriber.on('end', () => lost(new Error('the subscriber was disconnected')));
      subscriber.on('message', (_channel, message) => received(message));
      await subscriber.connect();
      await subscriber.subscribe(channel);
    },
    ping: async () => subscriber?.ping(),
    close() {
      closed = true;
      if (subscriber?.status !== 'end') subscriber?.disconnect();
    },
  };
}
