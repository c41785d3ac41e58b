import { MAX_SHARED_WAIT_MS, withFallbackIfSlow } from '../base/bounded-wait.ts';
import type { Bypass } from '../base/bypass.ts';
import { systemClock } from '../base/clock.ts';
import type { TableName } from '../base/sql-types.ts';
import type { TableChanges } from './changes.ts';
import type { EntryLoader, FreshnessTiming } from './entry-loader.ts';
import { LEASE_STRIDE, leaseHolds, NO_LEASE, requestLease } from './lease.ts';
import { RefreshAttempt } from './refresh-attempt.ts';
import { type ValidityHolder, ValueValidity } from './validity.ts';
import type { ExternalChange, VersionTracker } from './version-tracker.ts';

/** While the database is down and a stale value is served, it is tried this often at most. */
const RETRY_MS = 1000;
/** When a refresh is first given up. The time doubles, so that a load that is merely slow does end. */
const HOPELESS_MS = { usual: 2000, slow: 10_000, longest: 600_000 };

/** One versioned value and the protocol that keeps it fresh. See ARCHITECTURE.md. */
export class VersionedValue<T> implements ValidityHolder {
  readonly versions: VersionTracker;
  readonly tables: readonly TableName[];
  /** The last value installed. Only `fresh` and `get` vouch for it. */
  value: T | undefined = undefined;
  validity: ValueValidity | undefined = undefined;
  loadedAt = 0;
  /** The value may be served from `#freshFrom` until `#freshUntil`. */
  #freshFrom = 0;
  #freshUntil = -Infinity;
  #lease = NO_LEASE;
  #untilLease = LEASE_STRIDE;
  /** When the value stopped, or will stop, being within its bound. */
  #bound = -Infinity;
  /** The value is known or feared to be old, so no version can confirm it. */
  #expired = false;
  #epoch = 0;
  #running: RefreshAttempt<T> | undefined = undefined;
  #hopelessAfter = HOPELESS_MS.usual;
  /** The refresh under way has taken the place of a hopeless one. */
  #replaced = false;
  readonly #timing: FreshnessTiming;
  readonly #loader: EntryLoader<T>;
  readonly #now: () => number;

  constructor(versions: VersionTracker, timing: FreshnessTiming, loader: EntryLoader<T>) {
    this.tables = loader.tables;
    this.versions = versions;
    this.#timing = timing;
    this.#loader = loader;
    this.#now = versions.clock.now;
    versions.track(this);
  }

  /** The value, if it is within its bound now. */
  fresh(): T | undefined {
    return leaseHolds(this.#lease) ? this.value : this.#freshByClock();
  }

  #freshByClock(): T | undefined {
    const now = this.#now();
    // The lower limit matters only when a test swaps the clock for one that starts earlier.
    if (!(now < this.#freshUntil && now >= this.#freshFrom)) return undefined;
    if (--this.#untilLease === 0) this.#seekLease(now);
    return this.value;
  }

  #seekLease(now: number): void {
    this.#untilLease = LEASE_STRIDE;
    if (this.#now === systemClock.now) this.#lease = requestLease(now, this.#freshUntil);
  }

  get version(): string | undefined {
    return this.validity?.version;
  }

  /** Whether the value would be served during an outage. */
  get servableInOutage(): boolean {
    return this.#timing.staleIfError > 0 && this.value !== undefined && this.#bound > -Infinity;
  }

  /** Whether a value is held that nothing has expired, even if it is due for a check. */
  get loaded(): boolean {
    return this.value !== undefined && !this.#expired;
  }

  /** Whether a check or a load has gone unanswered for so long that it may never end, and none has ended since. */
  get stuck(): boolean {
    return this.#replaced || !!this.#running?.hopeless;
  }

  /** A value that is within its bound at the time of this call; undefined if it would take too long, so ask the database. */
  async get(): Promise<T | undefined> {
    const fresh = this.fresh();
    if (fresh !== undefined) return fresh;
    const running = this.#running;
    if (running?.hopeless) this.#replace(running);
    if (running?.overdue) return this.#staleForDelay();
    const result = this.#join();
    // A caller's own refresh on one table waits only where its own query would.
    const own = !running && this.tables.length === 1;
    if (own && this.#timing.staleIfError === 0) return result;
    return withFallbackIfSlow(this.versions.clock, result, () => this.#staleForDelay() ?? (own ? result : undefined));
  }

  /** As `get`, for a caller who has come for the load itself, and waits as long as it takes. */
  async load(): Promise<T> {
    let value = this.fresh();
    while (value === undefined) {
      const running = this.#running;
      if (running?.hopeless) this.#replace(running);
      value = await (running && !running.hopeless ? Promise.race([this.#join(), running.givenUp]) : this.#join());
    }
    return value;
  }

  /** Something may have changed. The value stays only for `staleIfError`. */
  expire(): void {
    this.#expired = true;
    this.#endFreshness(this.#now());
  }

  /** This process may have changed the table. Only a fingerprint can show that it has not; an outage cannot. */
  makeDue(): void {
    if (!this.versions.fingerprints) this.#expired = true;
    this.#endFreshness(-Infinity);
  }

  /** Has the value checked before it is served again, unless it has been `since`. */
  recheck(since: number): void {
    if (this.#freshFrom >= since) return;
    this.#freshUntil = -Infinity;
    this.#lease = NO_LEASE;
  }

  #endFreshness(bound: number): void {
    this.#epoch++;
    this.#freshUntil = -Infinity;
    this.#lease = NO_LEASE;
    this.#bound = Math.min(this.#bound, bound);
    this.#loader.changed?.();
  }

  /** This process changed the table: the value must not be served again, even during an outage. */
  drop(changes?: TableChanges): void {
    if (changes && this.value !== undefined && this.#loader.narrow?.(this.value, changes)) return;
    this.expire();
    this.value = undefined;
    this.validity = undefined;
  }

  dispose(): void {
    this.drop();
    this.versions.untrack(this);
  }

  /** Rides along with another value's check, if this one is due as well. Returns whether it does. */
  checkIfDue(): boolean {
    const due = !this.#running && this.#timing.ttl > 0 && this.#confirmable() && this.fresh() === undefined;
    if (due) this.#start({ wanted: false });
    return due;
  }

  refuseCheck(): Bypass | undefined {
    return this.versions.fingerprints ? this.#loader.throttling?.() : undefined;
  }

  versionCompared(validity: ValueValidity, { current, askedAt }: { current: boolean; askedAt: number }): void {
    if (this.versions.fingerprints) this.#loader.scanned?.(this.tables, { together: true });
    if (current || validity !== this.validity || this.#expired) return;
    this.expire();
    this.changedElsewhere({ since: askedAt, announced: true });
  }

  /** Rows of related tables that are older than the change would lead to rows of this one that are gone. */
  protected changedElsewhere(doubt: ExternalChange): void {
    this.versions.recheckRelated(this, this.#loader.related ?? [], doubt);
  }

  #confirmable(): boolean {
    const age = this.#now() - this.loadedAt;
    return this.loaded && this.version !== undefined && age >= 0 && age < this.#timing.expiresIn;
  }

  #join(): Promise<T | undefined> {
    const running = this.#running;
    // A refresh speaks for a caller only if it began after the last write and within the caller's bound.
    const lifetime = Math.min(this.#timing.ttl, this.#timing.expiresIn);
    const speaks = running?.epoch === this.#epoch && this.#now() < running.startedAt + lifetime;
    if (!running || speaks) return this.#joinAny();
    // Any refresh that is running by then began after this call.
    const next = () => this.fresh() ?? this.#joinAny();
    running.next ??= running.result.then(next, next);
    return running.next;
  }

  #joinAny(): Promise<T | undefined> {
    if (!this.#running) return this.#start({ wanted: true });
    this.#running.wanted = true;
    return this.#running.result;
  }

  /** One refresh at a time, so a table that is locked never takes a second connection. */
  #replace(running: RefreshAttempt<T>): void {
    this.#hopelessAfter = Math.min(this.#limit() * 2, HOPELESS_MS.longest);
    running.abandon();
    this.#start({ wanted: true });
    this.#replaced = true;
  }

  readonly #limit = () => Math.max(this.#hopelessAfter, this.#loader.slow?.() ? HOPELESS_MS.slow : 0);

  #start({ wanted }: { wanted: boolean }): Promise<T | undefined> {
    const refresh = new RefreshAttempt<T>(this.versions.clock, { epoch: this.#epoch, wanted }, this.#limit);
    this.#running = refresh;
    this.#run(refresh).then(refresh.resolve, refresh.reject);
    return refresh.result;
  }

  async #run(refresh: RefreshAttempt<T>): Promise<T | undefined> {
    try {
      const opening = this.versions.opening();
      if (opening) {
        await opening;
        // Nothing has been read yet, so what expired meanwhile cannot have overtaken this refresh.
        refresh.epoch = this.#epoch;
        refresh.startedAt = this.#now();
      }
      return await (this.#confirmable() ? this.#check(refresh) : this.#loadAnew(refresh));
    } catch (error) {
      if (refresh.signal.aborted) return undefined;
      const stale = this.#stale(error);
      if (stale === undefined) throw error;
      return stale;
    } finally {
      if (this.#running === refresh) [this.#running, this.#replaced] = [undefined, false];
    }
  }

  /** Asks the store about the value that is held, and reloads it if it has changed and someone waits. */
  async #check(refresh: RefreshAttempt<T>): Promise<T | undefined> {
    const { value, version } = this;
    const { fingerprints } = this.versions;
    const checked = await this.versions.check(this.tables, refresh, this.#timing.ttl);
    const seen = checked?.version;
    refresh.signal.throwIfAborted();
    // It rode along with another's check, which could not answer for it.
    if (seen === undefined && !refresh.wanted && fingerprints) return undefined;
    const same = seen === version && !this.#expired;
    this.#loader.checked?.(same ? value : undefined);
    if (checked?.scanned.length) this.#loader.scanned?.(checked.scanned);
    if (same && checked) {
      if (refresh.epoch === this.#epoch) this.#vouch(Math.min(checked.askedAt, refresh.startedAt));
      return value;
    }
    this.#expired = true;
    if (checked) {
      this.#loader.changed?.();
      this.changedElsewhere({ since: checked.askedAt, announced: true });
    }
    return refresh.wanted ? this.#reload(refresh, fingerprints ? undefined : seen) : undefined;
  }

  /** A token is read before the rows. A fingerprint comes with them. */
  async #loadAnew(refresh: RefreshAttempt<T>): Promise<T> {
    const versions = this.versions;
    const token = versions.fingerprints ? undefined : await versions.read(this.tables, refresh);
    refresh.signal.throwIfAborted();
    return this.#reload(refresh, token);
  }

  async #reload(refresh: RefreshAttempt<T>, token: string | undefined): Promise<T> {
    const loaded = await this.#loader.load(token, refresh.signal);
    refresh.signal.throwIfAborted();
    const took = this.#now() - refresh.startedAt;
    this.#hopelessAfter = Math.min(Math.max(HOPELESS_MS.usual, 2 * took), HOPELESS_MS.slow);
    // An overtaken load still answers those who asked before the write, but nobody after them.
    this.#expired = refresh.epoch !== this.#epoch;
    if (!this.#expired) {
      this.value = loaded.value;
      this.validity = new ValueValidity(this, token ?? loaded.version);
      this.loadedAt = refresh.startedAt;
      this.#vouch(refresh.startedAt);
    } else if (this.value !== undefined) {
      // An outage must not bring back rows older than some caller has been given.
      this.value = loaded.value;
      this.validity = undefined;
    }
    return loaded.value;
  }

  /** The bound runs from when the question was asked, as the answer may describe that moment. */
  #vouch(askedAt: number): void {
    this.#bound = Math.min(askedAt + this.#timing.ttl, this.loadedAt + this.#timing.expiresIn);
    this.#freshFrom = askedAt;
    this.#freshUntil = this.#bound;
  }

  #staleForDelay(): T | undefined {
    if (this.#timing.staleIfError === 0) return undefined;
    return this.fresh() ?? this.#stale(new Error(`no answer within ${MAX_SHARED_WAIT_MS} ms`));
  }

  #stale(error: unknown): T | undefined {
    const { ttl, staleIfError } = this.#timing;
    const now = this.#now();
    const limit = this.#bound + staleIfError;
    const usable = staleIfError > 0 && now < limit && this.value !== undefined;
    if (!usable || this.#loader.tolerate?.(error) === false) return undefined;
    this.#freshFrom = now;
    this.#freshUntil = Math.min(limit, now + Math.min(ttl, RETRY_MS));
    return this.value;
  }
}
