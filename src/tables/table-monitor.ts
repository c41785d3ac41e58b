import { type Bypass, type BypassReason, IN_SHADOW } from '../base/bypass.ts';
import { FinderCacheError, messageOf } from '../base/errors.ts';
import type { FinderCacheEvents, Mismatch, TableStats, Telemetry } from '../base/telemetry.ts';
import type { PrimaryDatabase } from '../database/primary-database.ts';
import type { SqlCause } from './context/process.ts';
import { enteredScope } from './context/scopes.ts';
import { noteOutcome } from './context/trace.ts';
import type { HitCounts } from './snapshot/table-snapshot.ts';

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

/** What has happened to one cached table: its counts for `stats()`, and its events. */
export class TableMonitor implements HitCounts {
  hits = 0;
  misses = 0;
  verified = 0;
  /** The statements by key that reads from memory were worth, beyond one for each hit. */
  extraSavings = 0;
  /** Whether a read has ever gone to SQL for a reason that lies with its table, its caller or the moment. */
  bypassing = false;
  lastError: Error | undefined = undefined;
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

  /** Shadow is not counted, so that the statistics show what will happen without it. */
  bypassed(bypass: Bypass): void {
    const { reason } = bypass;
    this.bypassing ||= KNOWN_EARLY.has(reason);
    if (!this.#recordOutcome(bypass) || bypass === IN_SHADOW) return;
    this.#bypasses[reason] = (this.#bypasses[reason] ?? 0) + 1;
    this.#telemetry.emit('bypass', { entity: this.#entity, reason, detail: bypass.detail });
  }

  mismatched(mismatch: Omit<Mismatch, 'entity'>): void {
    this.#mismatches++;
    this.#telemetry.reportMismatch({ entity: this.#entity, ...mismatch });
  }

  /** Logs, once, a bypass that is no fault. */
  logOnce({ reason, detail }: Bypass): void {
    if (this.#logged) return;
    this.#logged = true;
    this.#telemetry.logMessage(`${reason}: ${this.#entity} is read from SQL until it is quiet, as ${detail}`);
  }

  report(error: FinderCacheError): void {
    this.lastError = error;
    this.#telemetry.report(error);
  }

  /** `outcome` says what happens instead. Closing fails what is under way, which is no fault. */
  loadFailed(cause: unknown, outcome: string): void {
    if (this.#database.closed) return;
    const message = `Loading failed, and ${outcome}: ${messageOf(cause)}. Check the database.`;
    this.report(new FinderCacheError('LOAD_FAILED', message, { entity: this.#entity, cause }));
  }

  /** Whether this is the outcome of an application's read. If so, `explain` is told. */
  #recordOutcome(bypass: Bypass | undefined): boolean {
    const rehearsal = enteredScope()?.rehearsal;
    if (rehearsal && !(rehearsal === 'preview' && this.#shadow)) return false;
    noteOutcome(this.#entity, bypass);
    return true;
  }
}
