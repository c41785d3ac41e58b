import { randomUUID } from 'node:crypto';
import { systemClock, withDeadline } from '../../base/clock.ts';
import { checkOptions, type OptionRule } from '../../base/option-rules.ts';
import type { PgClient } from '../../database/sql-client.ts';
import type { StoreHost, StoreSession, VersionStore } from '../store.ts';
import { FingerprintReader } from './fingerprint-reader.ts';
import { deliverMessage, encodeMessages } from './message.ts';
import { PostgresListener } from './postgres-listener.ts';
import { PushSubscription } from './push-subscription.ts';

/** The options of `postgresStore()`. */
export interface PostgresStoreOptions {
  /**
   * Pushes changes to other processes with LISTEN/NOTIFY, on one more connection. `true` connects as the ORM does.
   * Behind a transaction pooler, name a direct connection: a URL, or the options of a `pg` client. Default: false.
   */
  listen?: boolean | string | object;
}

/** What the cache gives its own PostgreSQL store beyond `StoreHost`. */
export interface PostgresStoreHost extends StoreHost {
  readonly avoidPinning?: boolean;
  /** Makes a `pg` client outside the pool. Without `config`, it is set up as the ORM's clients are. */
  createClient(config: string | object | undefined): Promise<PgClient>;
}

/** The deadline for the listener's calls. A fingerprint is an ordinary query, which only the ORM's timeouts limit. */
const TIMEOUT_MS = 1000;

const RULES: Record<string, OptionRule> = {
  listen: [
    'true, false, a connection URL or the options of a pg client',
    (v) => typeof v === 'boolean' || (typeof v === 'string' && v !== '') || (typeof v === 'object' && v !== null),
  ],
};

/** The members of a session that push changes by LISTEN/NOTIFY. */
function openPush(host: PostgresStoreHost, config: string | object | undefined): Omit<StoreSession, 'read'> {
  const self = randomUUID();
  const received = (payload?: string) => deliverMessage(host, self, payload);
  const create = () => host.createClient(config);
  const subscription = new PushSubscription(
    host,
    (lost) => new PostgresListener(create, { received, lost, deaf: host.failed }),
  );
  const notify = async (tables: readonly string[], certainty?: { maybe: true }) => {
    const listener = await subscription.attempt;
    for (const message of encodeMessages(self, tables, certainty)) await listener.notify(message);
  };
  return {
    ready: withDeadline(systemClock, TIMEOUT_MS, subscription.settled),
    bump: (tables) => withDeadline(systemClock, TIMEOUT_MS, notify(tables)),
    suspect: (tables) => withDeadline(systemClock, TIMEOUT_MS, notify(tables, { maybe: true })),
    close: async () => subscription.close(),
  };
}

/**
 * A store whose versions PostgreSQL computes from each table's rows, so that every write is seen within `ttl`, whoever
 * made it. It is the default on PostgreSQL, and needs no table, trigger or write privilege.
 *
 * @example
 * ```ts
 * import { FinderCache, postgresStore } from 'mikro-orm-finder-cache';
 *
 * new FinderCache({ store: postgresStore(), ttl: 10_000 }); // sees any write within 10 s
 * new FinderCache({ store: postgresStore({ listen: true }) }); // and other caches' writes within milliseconds
 * ```
 */
export function postgresStore(options: PostgresStoreOptions = {}): VersionStore {
  const { listen } = checkOptions('postgresStore()', options, RULES);
  return {
    name: 'postgres',
    open(host) {
      const fingerprints = new FingerprintReader(host as PostgresStoreHost);
      return {
        fingerprints: true,
        read: (tables, query) => fingerprints.read(tables, query),
        joint: fingerprints.batched,
        ...(listen
          ? openPush(host as PostgresStoreHost, listen === true ? undefined : listen)
          : { async bump() {}, async close() {} }),
      };
    },
  };
}
