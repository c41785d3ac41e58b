import type { Bypass } from '../base/bypass.ts';
import type { TableName } from '../base/sql-types.ts';
import type { TableChanges } from './changes.ts';

export interface FreshnessTiming {
  readonly ttl: number;
  readonly expiresIn: number;
  readonly staleIfError: number;
}

export interface LoadedVersion<T> {
  readonly value: T;
  /** The fingerprint read with the rows. Absent if the store has none or failed to give it. */
  readonly version?: string | undefined;
}

/** Makes the value that a keeper keeps: a snapshot, or a function's derived values. */
export interface EntryLoader<T> {
  /** The tables whose versions, together, are the version of the value. */
  readonly tables: readonly TableName[];
  /** The names of the tables that relations tie to it. A transaction that changes one is likely to change others. */
  readonly related?: readonly string[];
  /** `token` is the version read before the call, on a store that has tokens. After `signal`, nobody wants the result. */
  load(token: string | undefined, signal: AbortSignal): Promise<LoadedVersion<T>>;
  /** A view, a function or a trigger may have been redefined. Return whether that expires the value. */
  catalogChanged(): boolean;
  /** Why the last load found that nothing can be kept, for as long as it is not worth trying again. */
  refusal?(): Bypass | undefined;
  /** Why a load or a check is not worth its cost just now, although it would succeed. */
  throttling?(): Bypass | undefined;
  /** Its tables have changed, or may have. */
  changed?(): void;
  /** About how many statements by key its last load was worth. */
  readonly cost?: number;
  /** Whether a load takes seconds even when all is well. */
  slow?(): boolean;
  /** The store was asked; `value` is passed if it is still current. */
  checked?(value: T | undefined): void;
  /** Fingerprints of these tables were read for its sake, each by a scan. */
  scanned?(tables: readonly TableName[], check?: { together: boolean }): void;
  /** Takes out of `value` what this process's commit changed. Return false if that cannot be told. */
  narrow?(value: T, changes: TableChanges): boolean;
  /** A load failed and the old value is served instead. Return false to let the error through. */
  tolerate?(error: unknown): boolean;
  /** A load failed. Unless it was `awaited`, no caller learns of that. */
  failed?(error: unknown, load: { awaited: boolean }): void;
}
