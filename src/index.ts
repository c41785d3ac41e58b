export { FinderCache } from './cache.ts';
export { FinderCacheError, type FinderCacheErrorCode } from './errors.ts';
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
export type { DeclaredEntity, FinderCacheOptions, NamedFinder, TableOptions } from './options.ts';
export { cachedOnly, disable, enable, type TestingOptions, testing } from './scopes.ts';
export { memoryStore } from './stores/memory.ts';
export { type PostgresStoreOptions, postgresStore } from './stores/postgres.ts';
export type { TriggerSql } from './stores/trigger-sql.ts';
export type { Query, StoreHost, StoreSession, TableName, VersionStore } from './table/store.ts';
export type { BypassReason, FinderCacheEvents, TableStats } from './telemetry.ts';
export { notifyTriggerSql } from './triggers.ts';
