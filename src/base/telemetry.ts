import { channel } from 'node:diagnostics_channel';
import type { BypassReason } from './bypass.ts';
import { FinderCacheError, messageOf, showValue } from './errors.ts';

/**
 * The events that `cache.on()` delivers, by name. Each is also published on `node:diagnostics_channel`, as
 * `mikro-orm-finder-cache:load` and so on.
 *
 * @example
 * ```ts
 * import type { FinderCacheEvents } from 'mikro-orm-finder-cache';
 *
 * function logBypass({ entity, detail }: FinderCacheEvents['bypass']) {
 *   console.log(`${entity} went to SQL: ${detail}`);
 * }
 * cache.on('bypass', logBypass);
 * ```
 */
export interface FinderCacheEvents {
  /** A table was read from the database into memory. `duration` is in milliseconds. */
  load: { entity: string; schema: string | undefined; rows: number; version: string | undefined; duration: number };
  /** The store was asked for a table's version. `changed` is true if the copy in memory could not be confirmed. */
  check: { entity: string; schema: string | undefined; changed: boolean };
  /** Tables were expired, or made due for a check. `tables` has their lower-case names, and is undefined for all. */
  invalidate: { tables: readonly string[] | undefined; cause: 'write' | 'push' | 'manual' };
  /** The database was asked about keys that memory lacked, or about a comparison, which counts as one key. */
  fallback: { entity: string; keys: number; found: number };
  /** A read of a cached table went to SQL. `detail` gives the cause, and then the remedy if there is one. */
  bypass: { entity: string; reason: BypassReason; detail: string };
  /** Memory and SQL gave different answers to a read that `shadow` or `verify` compared. */
  mismatch: Mismatch;
  /** Something failed, and no caller got the error: no lookup and no write failed because of it. */
  error: FinderCacheError;
}

/**
 * A read to which memory and SQL gave different answers. Its fields hold no value from a row or a condition, so it is
 * safe to log as it is. Only `values()` gives those.
 */
export interface Mismatch {
  entity: string;
  /**
   * Why the answers differed:
   * - `stale`: memory was behind the database, and a reload corrects that.
   * - `order`: memory gave the same rows in another order, or another page of tied rows.
   * - `value`: memory had the right rows and answered wrongly, which points to a bug in this package.
   */
  kind: 'stale' | 'order' | 'value';
  schema: string | undefined;
  /** The read without its values, such as `find(Category, { slug: ? })`. */
  read: string;
  /** The first difference between the two answers, such as `[0].name differs`. */
  difference: string;
  /** Milliseconds since the snapshot was loaded. */
  age: number;
  /**
   * Returns the read's keys or condition as `given`, and what `memory` and `sql` have at the first difference. These
   * are the application's data, so take care where you log them.
   *
   * @example
   * ```ts
   * cache.on('mismatch', (mismatch) => {
   *   const { given, memory, sql } = mismatch.values();
   *   console.warn(mismatch.read, given, { memory, sql });
   * });
   * ```
   */
  values(): { given: unknown; memory: unknown; sql: unknown };
}

/** What `cache.stats()` gives for one cached table. The counts run from start-up. */
export interface TableStats {
  /** Keys and reads that memory answered with a row. */
  hits: number;
  /** Keys that the table in memory did not hold. */
  misses: number;
  /** Queries that were sent for misses, or about a comparison that only the database can make. */
  fallbacks: number;
  /** Reads that went to SQL, counted by reason. */
  bypasses: Partial<Record<BypassReason, number>>;
  /** Times that the table was read into memory. */
  loads: number;
  /** Times that the table's version was checked. */
  checks: number;
  /** Reads for which `shadow` or `verify` compared memory's answer with SQL's. */
  verified: number;
  /** Compared reads whose answers differed. */
  mismatches: number;
  /** Rows in memory, over all of the table's snapshots. */
  rows: number;
  /**
   * Copies of the table in memory: one per schema in use, and per set of filter conditions that memory cannot apply.
   */
  snapshots: number;
  /** The version of the snapshot that was loaded last. */
  version: string | undefined;
  /** Milliseconds since the last snapshot was loaded. */
  age: number | undefined;
  /** The last fault of the table or its store. It stays set after the table has recovered. */
  lastError: Error | undefined;
}

/** What `cache.stats('derived')` gives for one `memo`, `memoList` or cached aggregate. */
export interface DerivedStats {
  /** Values that were ready in memory. An aggregate has one value for each owner. */
  hits: number;
  /** Values that a caller waited for while they were computed and cached. */
  misses: number;
  /** Calls that could neither read from memory nor add to it, counted by reason. */
  bypasses: Partial<Record<BypassReason, number>>;
  /** Values in memory, over all schemas and filters. */
  size: number;
}

type EventName = keyof FinderCacheEvents;
type Listener = (event: never) => unknown;

const EVENT_NAMES: readonly EventName[] = ['load', 'check', 'invalidate', 'fallback', 'bypass', 'mismatch', 'error'];
const channels = new Map(EVENT_NAMES.map((name) => [name, channel(`mikro-orm-finder-cache:${name}`)]));
const LOG_INTERVAL_MS = 60_000;

/** Delivers events to listeners and diagnostics channels. Errors and mismatches that nobody listens for are logged. */
export class Telemetry {
  log: (message: string) => void = () => {};
  readonly #listeners = new Map(EVENT_NAMES.map((name) => [name, new Set<Listener>()]));
  readonly #logged = new Map<string, { at: number; skipped: number }>();
  readonly #now: () => number;

  constructor(now: () => number) {
    this.#now = now;
  }

  on(name: EventName, listener: Listener): () => void {
    const listeners = this.#listeners.get(name);
    if (!listeners || typeof listener !== 'function') {
      const value = listeners ? listener : name;
      const message = `on() got ${showValue(value)}. Pass one of ${EVENT_NAMES.join(', ')} and a function.`;
      throw new FinderCacheError('INVALID_ARGUMENT', message, { value });
    }
    listeners.add(listener);
    return () => void listeners.delete(listener);
  }

  emit<N extends EventName>(name: N, event: FinderCacheEvents[N]): void {
    const diagnostics = channels.get(name);
    if (diagnostics?.hasSubscribers) diagnostics.publish(event);
    for (const listener of this.#listeners.get(name) ?? []) {
      try {
        const result = listener(event as never);
        if (result instanceof Promise) result.catch((cause) => this.#listenerFailed(name, cause));
      } catch (cause) {
        this.#listenerFailed(name, cause);
      }
    }
  }

  report(error: FinderCacheError): void {
    this.emit('error', error);
    if (this.#listeners.get('error')?.size === 0) this.#log(error);
  }

  reportMismatch(mismatch: Mismatch): void {
    this.emit('mismatch', mismatch);
    if (this.#listeners.get('mismatch')?.size) return;
    const { entity, kind, read, difference } = mismatch;
    this.#log({ code: `mismatch (${kind})`, entity, message: `${entity}: ${difference} in ${read}.` });
  }

  logMessage(message: string): void {
    try {
      this.log(`[finder-cache] ${message}`);
    } catch {
      // There is nowhere left to report a logger's own failure.
    }
  }

  /** A listener's error is only logged, as an `error` event could call the same listener again. */
  #listenerFailed(name: EventName, cause: unknown): void {
    const message = `A listener for '${name}' threw: ${messageOf(cause)}. Catch errors inside the listener.`;
    this.#log(new FinderCacheError('LISTENER_FAILED', message, { cause }));
  }

  /** Logs at most once a minute for each code and entity, and counts the messages that it skips. */
  #log(error: { code: string; entity?: string | undefined; message: string }): void {
    const kind = `${error.code} ${error.entity}`;
    const last = this.#logged.get(kind);
    const now = this.#now();
    if (last && now - last.at < LOG_INTERVAL_MS) {
      last.skipped++;
      return;
    }
    this.#logged.set(kind, { at: now, skipped: 0 });
    const more = last?.skipped ? ` (${last.skipped} more since the last report)` : '';
    this.logMessage(`${error.code}: ${error.message}${more}`);
  }
}
