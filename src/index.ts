export type { BypassReason } from './base/bypass.ts';
export { FinderCacheError, type FinderCacheErrorCode } from './base/errors.ts';
export type { Query, TableName } from './base/sql.ts';
export type { DerivedStats, FinderCacheEvents, Mismatch, TableStats } from './base/telemetry.ts';
export { FinderCache } from './cache.ts';
export { cachedOnly, disable, enable, type TestingOptions, testing } from './context/scopes.ts';
export { type Explanation, explain } from './explain/explain.ts';
export type { ExplainedRead } from './explain/reads.ts';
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
export type { StoreHost, StoreSession, VersionStore } from './freshness/store.ts';
export type { Health, PartHealth } from './lifecycle/health.ts';
export type { DeclaredEntity, FinderCacheOptions, NamedFinder, TableOptions } from './options/options.ts';
export { memoryStore } from './stores/memory.ts';
export { type PostgresStoreOptions, postgresStore } from './stores/postgres.ts';
export type { TriggerSql } from './stores/trigger-sql.ts';
export { notifyTriggerSql } from './triggers.ts';
