import type { Bypass } from '../base/bypass.ts';
import type { TableName } from '../base/sql-types.ts';
import type { TableChanges } from './changes.ts';

/** The options that decide how long a value may be served, in milliseconds. */
export interface FreshnessTiming {
  readonly ttl: number;
  readonly expiresIn: number;
  readonly staleIfError: number;
}

export interface LoadedVersion<T> {
  readonly value: T;
  /** The fingerprint that was read with the rows. Absent if the store uses tokens, or failed to give one. */
  readonly version?: string | undefined;
}

/**
 * Loads the value of a `CacheEntry`, which is a table's snapshot or a derived function's values. The optional members
 * let it decline a load, and tell it what has happened to the value.
 */
export interface EntryLoader<T> {
  /** The tables whose versions, together, are the version of the value. */
  readonly tables: readonly TableName[];
  /** The tables that are tied to these by relations. A transaction that changes one is likely to change the others. */
  readonly related?: readonly string[];
  /** On a token store, `token` is the version read before this call. `signal` aborts when the load is abandoned. */
  load(token: string | undefined, signal: AbortSignal): Promise<LoadedVersion<T>>;
  /** Called when a view, a function or a trigger may have been redefined. Returns whether that expires the value. */
  catalogChanged(): boolean;
  /** The reason why the last load found that nothing can be cached, until it is worth trying again. */
  refusal?(): Bypass | undefined;
  /** The reason why a load or a check would cost more than it saves just now, although it would succeed. */
  throttling?(): Bypass | undefined;
  /** Called when the value's tables have changed, or may have. */
  changed?(): void;
  /** The cost of the last load, as a rough number of queries by key. */
  readonly cost?: number;
  /** Whether a load takes seconds even when all is well. */
  slow?(): boolean;
  /** Called after each check with the store. `value` is undefined unless the check found it current. */
  checked?(value: T | undefined): void;
  /** Called when a check of the value has scanned these tables for fingerprints, so that the cost can be counted. */
  scanned?(tables: readonly TableName[], check?: { together: boolean }): void;
  /** Removes from `value` only what a commit has changed. Returns false if all of it must be dropped. */
  readonly narrow?: ((value: T, changes: TableChanges) => boolean) | undefined;
  /** Called before a stale value is served in place of a failed load. Returns false to let the error through. */
  tolerate?(error: unknown): boolean;
  /** Called when a load has failed. Unless the load was `awaited`, no caller gets the error. */
  failed?(error: unknown, load: { awaited: boolean }): void;
}
