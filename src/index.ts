export type { BypassReason } from './base/bypass.ts';
export { FinderCacheError, type FinderCacheErrorCode } from './base/errors.ts';
export type { Query, TableName } from './base/sql-types.ts';
export type { DerivedStats, FinderCacheEvents, Mismatch, TableStats } from './base/telemetry.ts';
export { FinderCache } from './cache.ts';
export { type Explanation, explain } from './extension/explain/explain.ts';
export type { ExplainedRead } from './extension/explain/explained-reads.ts';
export type { Health, PartHealth } from './extension/lifecycle/health.ts';
export { cached, finderCache } from './finder/declare.ts';
export type {
  Finder,
  FrozenArray,
  KeyFor,
  KeyOf,
  NamedKey,
  PrimaryKeyFor,
  QueryOptions,
  Row,
  SchemaFinders,
  Snapshot,
  StaticFinders,
} from './finder/types.ts';
export type { StoreHost, StoreSession, VersionStore } from './freshness/store.ts';
export { memoryStore } from './freshness/stores/memory.ts';
export { type PostgresStoreOptions, postgresStore } from './freshness/stores/postgres.ts';
export type { TriggerSql } from './freshness/stores/trigger-sql.ts';
export { cachedOnly, disable, enable, type TestingOptions, testing } from './tables/context/scopes.ts';
export type { DeclaredEntity, FinderCacheOptions, NamedFinder, TableOptions } from './tables/options/options.ts';
export { notifyTriggerSql } from './triggers.ts';
