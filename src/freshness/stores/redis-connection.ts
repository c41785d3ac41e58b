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

/** Wraps the user's ioredis client. Commands wait for `ready`, so that none piles up in the client's offline queue. */
export class RedisConnection {
  /** Goes up at each reconnection or failover, after which the server may have lost writes. */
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
      // A cluster client does not reconnect as a whole when a node fails over, so its masters are compared.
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

  /** Resolves when the client is connected. Waits for an attempt that is under way, and rejects between attempts. */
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

  /** Reads hash fields from the master. With `scaleReads`, an HMGET outside MULTI could go to a replica that lags. */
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

  /** Stops listening to the client, but leaves it open, as it belongs to the user. */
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

/** ioredis must not reconnect by itself: `PushSubscription` does, as it has to expire the tables after each gap. */
const SUBSCRIBER_OPTIONS = {
  lazyConnect: true,
  retryStrategy: null,
  sentinelRetryStrategy: () => null,
  autoResubscribe: false,
  disconnectTimeout: 50,
};

/** A pub/sub connection with the settings of the user's client. Any node of a cluster gets every message. */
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
