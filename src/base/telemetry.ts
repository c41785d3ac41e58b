import { channel } from 'node:diagnostics_channel';
import type { BypassReason } from './bypass.ts';
import { FinderCacheError, messageOf, showValue } from './errors.ts';

export interface FinderCacheEvents {
  /** A table was read from the database. */
  load: { entity: string; schema: string | undefined; rows: number; version: string | undefined; duration: number };
  /** The store was asked about a table that was due. */
  check: { entity: string; schema: string | undefined; changed: boolean };
  /** Tables were expired, by lower-case name. `tables` is undefined when all of them were. */
  invalidate: { tables: readonly string[] | undefined; cause: 'write' | 'push' | 'manual' };
  /** Memory lacked some keys and the database was asked. */
  fallback: { entity: string; keys: number; found: number };
  /** A read went to SQL without consulting memory. */
  bypass: { entity: string; reason: BypassReason; detail: string };
  /** Memory and SQL gave different answers to a read that `shadow` or `verify` compared. */
  mismatch: Mismatch;
  /** A fault that failed no lookup and no write. */
  error: FinderCacheError;
}

/** It holds no value of a row or a condition, so it can be logged as it is. */
export interface Mismatch {
  entity: string;
  /** `stale`: a reload mends it. `order`: the same rows in another order, or another page of ties. `value`: a bug in this package. */
  kind: 'stale' | 'order' | 'value';
  schema: string | undefined;
  /** Such as `find(Category, { slug: ? })`. */
  read: string;
  /** The first one, such as `[0].name differs`. */
  difference: string;
  /** Milliseconds since the snapshot was loaded. */
  age: number;
  /** What the read was given, and what each side has where they first differ. */
  values(): { given: unknown; memory: unknown; sql: unknown };
}

export interface TableStats {
  /** Keys and reads that memory answered with a row. */
  hits: number;
  /** Keys that the table in memory did not hold. */
  misses: number;
  /** Queries sent for misses. */
  fallbacks: number;
  bypasses: Partial<Record<BypassReason, number>>;
  loads: number;
  checks: number;
  /** Reads whose answer was compared with SQL's, by `shadow` or `verify`. */
  verified: number;
  /** Those of them that differed. */
  mismatches: number;
  /** Rows in memory, over all of the table's snapshots. */
  rows: number;
  /** Snapshots in memory: one per schema in use, and per set of filter conditions that memory cannot apply. */
  snapshots: number;
  /** Of the snapshot loaded last. */
  version: string | undefined;
  /** Milliseconds since that snapshot was loaded. */
  age: number | undefined;
  lastError: Error | undefined;
}

/** Of one `memo`, `memoList` or cached aggregate. */
export interface DerivedStats {
  /** Values that were ready. An aggregate has one for each owner. */
  hits: number;
  /** Values that a caller waited for, while they were computed to be kept. */
  misses: number;
  /** Calls that could neither use memory nor fill it. */
  bypasses: Partial<Record<BypassReason, number>>;
  /** Values in memory, over all schemas and filters. */
  size: number;
}

type EventName = keyof FinderCacheEvents;
type Listener = (event: never) => unknown;

const EVENT_NAMES: readonly EventName[] = ['load', 'check', 'invalidate', 'fallback', 'bypass', 'mismatch', 'error'];
const channels = new Map(EVENT_NAMES.map((name) => [name, channel(`mikro-orm-finder-cache:${name}`)]));
const LOG_INTERVAL_MS = 60_000;

/** Delivers events to listeners and diagnostics channels, and logs the errors and mismatches that nobody listens for. */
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

  /** Logged only: reporting it could call the same listener again. */
  #listenerFailed(name: EventName, cause: unknown): void {
    const message = `A listener for '${name}' threw: ${messageOf(cause)}. Catch errors inside the listener.`;
    this.#log(new FinderCacheError('LISTENER_FAILED', message, { cause }));
  }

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
