import { type Bypass, type BypassReason, IN_SHADOW } from '../base/bypass.ts';
import { FinderCacheError, messageOf } from '../base/errors.ts';
import type { FinderCacheEvents, Mismatch, TableStats, Telemetry } from '../base/telemetry.ts';
import type { PrimaryDatabase } from '../database/primary-database.ts';
import type { SqlCause } from './context/process.ts';
import { enteredScope } from './context/scopes.ts';
import { noteOutcome } from './context/trace.ts';
import type { HitCounts } from './snapshot/table-snapshot.ts';

/** The reasons that lie with the table, the caller or the moment, and so are known before a query is parsed. */
const KNOWN_EARLY = new Set<BypassReason>([
  'disabled',
  'transaction',
  'session-context',
  'row-level-security',
  'max-rows',
  'max-snapshots',
  'often-written',
  'shadow',
]);

const MISS: SqlCause = {
  reason: 'miss',
  detail: 'memory lacks a key, or only the database can compare a value. Its answer is kept for the next read.',
};

/** Counts what happens to one cached table for `stats()`, and emits the table's events. */
export class TableMonitor implements HitCounts {
  hits = 0;
  misses = 0;
  verified = 0;
  /** The queries by key that reads from memory have saved, beyond one for each hit. `ReloadThrottle` weighs these. */
  extraSavings = 0;
  lastError: Error | undefined = undefined;
  /** The hits so far when a read last went to SQL for a `KNOWN_EARLY` reason. Negative if none has. */
  #hitsAtBypass = -1;
  #fallbacks = 0;
  #loads = 0;
  #checks = 0;
  #mismatches = 0;
  #logged = false;
  readonly #bypasses: TableStats['bypasses'] = {};
  readonly #entity: string;
  readonly #telemetry: Telemetry;
  readonly #database: Pick<PrimaryDatabase, 'closed'>;
  readonly #shadow: boolean;

  constructor(
    entity: string,
    telemetry: Telemetry,
    database: Pick<PrimaryDatabase, 'closed'>,
    { shadow }: { shadow: boolean },
  ) {
    this.#shadow = shadow;
    this.#entity = entity;
    this.#telemetry = telemetry;
    this.#database = database;
  }

  get counts(): Omit<TableStats, 'rows' | 'snapshots' | 'version' | 'age'> {
    return {
      hits: this.hits,
      misses: this.misses,
      fallbacks: this.#fallbacks,
      loads: this.#loads,
      checks: this.#checks,
      verified: this.verified,
      mismatches: this.#mismatches,
      bypasses: { ...this.#bypasses },
      lastError: this.lastError,
    };
  }

  /** Whether any read has gone to SQL for a `KNOWN_EARLY` reason. From then on, reads look for such a reason first. */
  get bypassing(): boolean {
    return this.#hitsAtBypass >= 0;
  }

  /** True from a bypass for a `KNOWN_EARLY` reason until the next hit. Reads then skip the fast paths' attempts. */
  get steppedAside(): boolean {
    return this.hits === this.#hitsAtBypass;
  }

  get statementsSaved(): number {
    return this.hits + this.extraSavings;
  }

  loaded(event: Omit<FinderCacheEvents['load'], 'entity'>): void {
    this.#loads++;
    this.#telemetry.emit('load', { entity: this.#entity, ...event });
  }

  checked(event: Omit<FinderCacheEvents['check'], 'entity'>): void {
    this.#checks++;
    this.#telemetry.emit('check', { entity: this.#entity, ...event });
  }

  fellBack(event: Omit<FinderCacheEvents['fallback'], 'entity'>): void {
    this.#fallbacks++;
    if (!enteredScope()?.rehearsal) noteOutcome(this.#entity, MISS);
    this.#telemetry.emit('fallback', { entity: this.#entity, ...event });
  }

  hit(): void {
    if (this.#recordOutcome(undefined)) this.hits++;
  }

  /** Shadow mode is not counted as a bypass, so that the statistics show what would happen without it. */
  bypassed(bypass: Bypass): void {
    const { reason } = bypass;
    if (KNOWN_EARLY.has(reason)) this.#hitsAtBypass = this.hits;
    if (!this.#recordOutcome(bypass) || bypass === IN_SHADOW) return;
    this.#bypasses[reason] = (this.#bypasses[reason] ?? 0) + 1;
    this.#telemetry.emit('bypass', { entity: this.#entity, reason, detail: bypass.detail });
  }

  mismatched(mismatch: Omit<Mismatch, 'entity'>): void {
    this.#mismatches++;
    this.#telemetry.reportMismatch({ entity: this.#entity, ...mismatch });
  }

  /** Logs a bypass that is not a fault, the first time only. */
  logOnce({ reason, detail }: Bypass): void {
    if (this.#logged) return;
    this.#logged = true;
    this.#telemetry.logMessage(`${reason}: ${this.#entity} is read from SQL until it is quiet, as ${detail}`);
  }

  report(error: FinderCacheError): void {
    this.lastError = error;
    this.#telemetry.report(error);
  }

  /**
   * Reports a failed load, where `outcome` says what happens instead. A failure after closing is expected, and ignored.
   */
  loadFailed(cause: unknown, outcome: string): void {
    if (this.#database.closed) return;
    const message = `Loading failed, and ${outcome}: ${messageOf(cause)}. Check the database.`;
    this.report(new FinderCacheError('LOAD_FAILED', message, { entity: this.#entity, cause }));
  }

  /**
   * Tells `explain` how a read ended. Returns false, and tells nothing, for the cache's own replays, except the one
   * that takes the place of the caller's read in shadow mode.
   */
  #recordOutcome(bypass: Bypass | undefined): boolean {
    const rehearsal = enteredScope()?.rehearsal;
    if (rehearsal && !(rehearsal === 'preview' && this.#shadow)) return false;
    noteOutcome(this.#entity, bypass);
    return true;
  }
}
