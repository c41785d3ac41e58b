// Connects a version store to an ORM's database, so that the store's SQL runs on the cache's own connections.
import { runDetached } from '../../base/detached.ts';
import { FinderCacheError, messageOf } from '../../base/errors.ts';
import type { Query, TableName } from '../../base/sql-types.ts';
import { ConnectionProvider } from '../../database/connection-provider.ts';
import type { PrimaryDatabase } from '../../database/primary-database.ts';
import type { StoreHost, StoreSession, VersionStore } from '../store.ts';
import { VersionTracker } from '../version-tracker.ts';
import { FingerprintReader, lacksXml } from './fingerprint-reader.ts';
import type { PostgresStoreHost } from './postgres.ts';

export interface StoreEvents {
  failed(error: FinderCacheError): void;
  /** Called when another process has announced a change to these tables. Undefined stands for every table. */
  pushed(tables: ReadonlySet<string> | undefined): void;
}

/** Opens a session of `store`. The host has the extra members that `postgresStore()` needs. */
export function openStoreSession(
  store: VersionStore,
  { client, avoidPinning }: PrimaryDatabase,
  events: Omit<StoreHost, 'database'>,
) {
  const host: PostgresStoreHost = {
    ...events,
    avoidPinning,
    database: client.databaseName(),
    createClient: client.createPgClient,
  };
  return store.open(host);
}

/** Makes the tracker of `store` for this database. The store is not opened until it is first needed. */
export function createVersionTracker(
  store: VersionStore,
  database: PrimaryDatabase,
  { failed, pushed }: StoreEvents,
): VersionTracker {
  const versions: VersionTracker = new VersionTracker({
    clock: database.clock,
    query: (sql, params, signal) =>
      database.runShared(() =>
        sendCheck(versions.session, database, new ConnectionProvider(database, signal).query, sql, params),
      ),
    fingerprints: (tables, signal) =>
      database.runShared(() =>
        fingerprintTogether(versions.session, database, new ConnectionProvider(database, signal), tables),
      ),
    open: (events) => runDetached(() => openStoreSession(store, database, events)),
    failed: (cause) => failed(storeError(store, cause)),
    pushed,
  });
  return versions;
}

/** Reads fingerprints from one state of the database: in one statement if the store can, else in one transaction. */
async function fingerprintTogether(
  session: StoreSession,
  { avoidPinning }: PrimaryDatabase,
  provider: ConnectionProvider,
  tables: readonly TableName[],
): Promise<string[]> {
  const inTransaction = () => provider.inTransaction((_, query) => session.read(tables, query));
  if (!session.joint || avoidPinning) return inTransaction();
  return session.joint.read(tables, provider.query).catch((error) => {
    if (lacksXml(error)) return inTransaction();
    throw error;
  });
}

/** Sends a store's statement. The PostgreSQL store's also checks the catalog when that is due, to save a round trip. */
async function sendCheck(
  session: StoreSession,
  { catalog }: PrimaryDatabase,
  query: Query,
  sql: string,
  params?: readonly unknown[],
) {
  const catalogCheck = FingerprintReader.of(session) && catalog.piggybackCheck();
  if (!catalogCheck) return query(sql, params);
  const rows = await query(`select q.*, ${catalogCheck.sql} as catalog from (${sql}) q`, params);
  catalogCheck.saw(rows[0].catalog);
  return rows;
}

export function storeError({ name }: VersionStore, cause: unknown): FinderCacheError {
  if (cause instanceof FinderCacheError && cause.code === 'STORE_FAILED') return cause;
  const message = `The ${name} store failed: ${messageOf(cause)}. Tables are reloaded once per ttl until it answers again; check the store.`;
  return new FinderCacheError('STORE_FAILED', message, { cause });
}
