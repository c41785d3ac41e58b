export { FinderCacheError, type FinderCacheErrorCode } from './base/errors.ts';
export type { BypassReason, FinderCacheEvents, TableStats } from './base/telemetry.ts';
export { FinderCache } from './cache.ts';
export { cachedOnly, disable, enable, type TestingOptions, testing } from './context/scopes.ts';
export { cached, finderCache } from './finder/declare.ts';
export type {
  Finder,
  FrozenArray,
  KeyFor,
  KeyOf,
  NamedKey,
  PrimaryKeyFor,
  Row,
  SchemaFinders,
  Snapshot,
  StaticFinders,
} from './finder/types.ts';
export type { Query, StoreHost, StoreSession, TableName, VersionStore } from './freshness/store.ts';
export type { DeclaredEntity, FinderCacheOptions, NamedFinder, TableOptions } from './options/options.ts';
export { memoryStore } from './stores/memory.ts';
export { type PostgresStoreOptions, postgresStore } from './stores/postgres.ts';
export type { TriggerSql } from './stores/trigger-sql.ts';
export { notifyTriggerSql } from './triggers.ts';
