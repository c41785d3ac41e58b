import { randomUUID } from 'node:crypto';
import { systemClock, withDeadline } from '../../base/clock.ts';
import { checkOptions, type OptionRule } from '../../base/option-rules.ts';
import type { PgClient } from '../../database/sql-client.ts';
import type { StoreHost, StoreSession, VersionStore } from '../store.ts';
import { FingerprintReader } from './fingerprint-reader.ts';
import { deliverMessage, encodeMessages } from './message.ts';
import { PostgresListener } from './postgres-listener.ts';
import { PushSubscription } from './push-subscription.ts';

export interface PostgresStoreOptions {
  /**
   * Pushes changes with LISTEN/NOTIFY, on a connection of its own. `true` connects as the ORM does. Behind a
   * transaction pooler, name a direct connection: a URL, or the options of a `pg` client. Default: false.
   */
  listen?: boolean | string | object;
}

/** What the cache lends to its own PostgreSQL store. Without `config`, the client is set up as the ORM's are. */
export interface PostgresStoreHost extends StoreHost {
  readonly avoidPinning?: boolean;
  createClient(config: string | object | undefined): Promise<PgClient>;
}

/** For the listener alone. A fingerprint is a query like any other, and takes as long as the ORM lets it. */
const TIMEOUT_MS = 1000;

const RULES: Record<string, OptionRule> = {
  listen: [
    'true, false, a connection URL or the options of a pg client',
    (v) => typeof v === 'boolean' || (typeof v === 'string' && v !== '') || (typeof v === 'object' && v !== null),
  ],
};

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

/** Versions that PostgreSQL computes from each table, so that every write is seen, whoever made it. */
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
