import { randomUUID } from 'node:crypto';
import type { Cluster, Redis } from 'ioredis';
import { FinderCacheError, messageOf, showValue } from '../../base/errors.ts';
import { checkOptions, type OptionRule, optionRules } from '../../base/option-rules.ts';
import type { TableName } from '../../base/sql-types.ts';
import { type KeyedChange, keyedChanges } from '../keyed-changes.ts';
import type { StoreHost, StoreSession, VersionStore } from '../store.ts';
import { deliverMessage, encodeMessages } from './message.ts';
import { PushSubscription } from './push-subscription.ts';
import { RedisConnection, subscriberConnection } from './redis-connection.ts';

/** The options of `redisStore()`. */
export interface RedisStoreOptions {
  /**
   * The start of the Redis key and channel. Processes that share a database must use the same one. Default:
   * `'finder-cache'`.
   */
  prefix?: string;
  /**
   * Whether changes are announced at once by pub/sub, on one more connection. If false, other processes see them within
   * `ttl`. Default: true.
   */
  push?: boolean;
  /** The milliseconds, from 1 to 60 000, after which a call to Redis counts as failed. Default: 250. */
  timeout?: number;
}

const RULES: Record<string, OptionRule> = {
  prefix: optionRules.name,
  push: optionRules.flag,
  timeout: ['a number of milliseconds from 1 to 60 000', (v) => typeof v === 'number' && v >= 1 && v <= 60_000],
};

/** Redis keeps a message in memory for each subscriber until it is sent. This is enough for some thousand rows. */
const MAX_MESSAGE_BYTES = 250_000;

/**
 * One cache's session of `redisStore()`. The tokens of a database are the fields of one hash, so one command reads any
 * number of them, in a cluster too.
 */
class RedisSession implements StoreSession {
  readonly timeout: number;
  readonly ready: Promise<void> | undefined;
  readonly #self = randomUUID();
  readonly #host: StoreHost;
  readonly #connection: RedisConnection;
  readonly #key: string;
  readonly #channel: string;
  readonly #subscription: { close(): void } | undefined;
  #announced: Promise<unknown> = Promise.resolve();

  constructor(client: Redis | Cluster, host: StoreHost, { prefix, push, timeout }: Required<RedisStoreOptions>) {
    this.timeout = timeout;
    this.#host = host;
    // A failover can lose a write and so bring an old token back. Every table is therefore expired.
    this.#connection = new RedisConnection(client, () => host.changed());
    this.#key = `${prefix}:v1:${encodeURIComponent(host.database)}`;
    // ioredis puts `keyPrefix` before keys, but not before channels.
    this.#channel = `${client.options.keyPrefix ?? ''}${this.#key}`;
    if (!push) return;
    const received = (message: string) => deliverMessage(host, this.#self, message);
    const subscription = new PushSubscription(host, (lost) =>
      subscriberConnection(this.#connection, this.#channel, received, lost),
    );
    this.#subscription = subscription;
    this.ready = subscription.settled;
  }

  async read(tables: readonly TableName[]): Promise<string[]> {
    const connection = this.#connection;
    await connection.ready();
    const fields = tables.map(({ name }) => name.toLowerCase());
    const tokens = await connection.readFields(this.#key, fields);
    if (!tokens.includes(null)) return tokens as string[];
    const missing = new Set(fields.filter((_, i) => tokens[i] === null));
    const set = (field: string) => connection.client.hsetnx(this.#key, field, randomUUID());
    await Promise.all([...missing].map(set)).catch((error) => this.#ifFull(error));
    // If a token could not be set, or is lost again at once, a random one stands in, which no later check matches.
    return (await connection.readFields(this.#key, fields)).map((token) => token ?? randomUUID());
  }

  async bump(tables: readonly string[]): Promise<void> {
    const connection = this.#connection;
    await connection.ready();
    const { client, generation } = connection;
    const keyed = keyedChanges.get(tables);
    if (!keyed || !(await this.#swapTokens(tables, keyed))) await this.#replaceTokens(tables);
    // ioredis resends a command after reconnecting, which could put back a token that has since been replaced. The
    // error makes `VersionPublisher` try again with a new token.
    if (connection.generation !== generation) throw new Error('the connection was lost during a version change');
    if (!this.#subscription) return;
    // The commit does not wait for the push, and nothing retries it, as the next check sees the new token anyway.
    const messages = encodeMessages(this.#self, tables, { maxBytes: MAX_MESSAGE_BYTES });
    const sent = messages.map((message) => client.publish(this.#channel, message));
    this.#announced = Promise.all(sent).catch((error) => this.#host.failed(error));
  }

  async #replaceTokens(tables: readonly string[]): Promise<void> {
    const { client } = this.#connection;
    await client.hset(this.#key, ...tables.flatMap((name) => [name, randomUUID()])).catch((error) => {
      this.#ifFull(error);
      // Redis still deletes when it is out of memory, and a missing token counts as a change.
      return client.hdel(this.#key, ...tables);
    });
  }

  /**
   * Replaces the tokens, and notes the old and the new ones in `keyed`. Returns false if Redis refuses, as it does when
   * it is full or the user may not run MULTI.
   */
  async #swapTokens(tables: readonly string[], keyed: ReadonlyMap<string, KeyedChange>): Promise<boolean> {
    const tokens = tables.map(() => randomUUID());
    const replies = await this.#connection.client
      .multi()
      .hmget(this.#key, ...tables)
      .hset(this.#key, ...tables.flatMap((name, i) => [name, tokens[i]]))
      .exec()
      .catch(() => null);
    if (!replies || replies.some(([error]) => error)) return false;
    for (const [i, old] of (replies[0][1] as (string | null)[]).entries()) {
      const change = keyed.get(tables[i]);
      if (change && old) change.tokens = [old, tokens[i]];
    }
    return true;
  }

  /** Reports the error if Redis is out of memory, and throws any other. */
  #ifFull(error: unknown): void {
    if (!messageOf(error).startsWith('OOM')) throw error;
    this.#host.failed(error);
  }

  async close(): Promise<void> {
    this.#subscription?.close();
    this.#connection.release();
    await this.#announced;
  }
}

/**
 * A store that keeps a random token for each table in Redis, and replaces it at each commit through an ORM with this
 * cache. Other writes show only after `expiresIn`. The `ioredis` client stays yours to close.
 *
 * @example
 * ```ts
 * import { Redis } from 'ioredis';
 * import { FinderCache } from 'mikro-orm-finder-cache';
 * import { redisStore } from 'mikro-orm-finder-cache/redis';
 *
 * new FinderCache({ store: redisStore(new Redis('redis://localhost:6379')) });
 * ```
 */
export function redisStore(client: Redis | Cluster, options: RedisStoreOptions = {}): VersionStore {
  if (typeof client?.hmget !== 'function' || typeof client.status !== 'string') {
    const got = typeof client === 'string' ? 'a string' : showValue(client?.constructor ?? client);
    const message = `redisStore() got ${got}. Pass an ioredis client: new Redis(url) or new Cluster(nodes).`;
    throw new FinderCacheError('INVALID_ARGUMENT', message, { value: client });
  }
  const settings = {
    prefix: 'finder-cache',
    push: true,
    timeout: 250,
    ...checkOptions('redisStore()', options, RULES),
  };
  return { name: 'redis', open: (host) => new RedisSession(client, host, settings) };
}
