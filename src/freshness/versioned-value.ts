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

/** While a stale value is served during an outage, the database is tried again after this long, or after `ttl`. */
const RETRY_MS = 1000;
/** How long a refresh may take before it is replaced. The time then doubles, so that a merely slow load can finish. */
const HOPELESS_MS = { usual: 2000, slow: 10_000, longest: 600_000 };

/**
 * Keeps one value within its staleness bound: it serves the value for `ttl`, then checks its version with the store,
 * and reloads it if that has changed. One check or load runs at a time. See "The protocol" in ARCHITECTURE.md.
 */
export class VersionedValue<T, L extends EntryLoader<T> = EntryLoader<T>> implements ValidityHolder {
  readonly loader: L;
  readonly versions: VersionTracker;
  readonly tables: readonly TableName[];
  /** The last value that was loaded, which may be out of date. Only `fresh`, `get` and `load` check that. */
  value: T | undefined = undefined;
  validity: ValueValidity | undefined = undefined;
  loadedAt = 0;
  /** The value may be served from `#freshFrom` until `#freshUntil`. */
  #freshFrom = 0;
  #freshUntil = -Infinity;
  #lease = NO_LEASE;
  #untilLease = LEASE_STRIDE;
  /** The time at which the value passed, or will pass, its staleness bound. `staleIfError` counts from here. */
  #bound = -Infinity;
  /** True if the value is or may be out of date in a way that no check can rule out, so it must be reloaded. */
  #expired = false;
  /** Counts invalidations, so that a refresh can tell whether one has overtaken it. */
  #epoch = 0;
  #running: RefreshAttempt<T> | undefined = undefined;
  #hopelessAfter = HOPELESS_MS.usual;
  /** True while the running refresh is the replacement of a hopeless one. */
  #replaced = false;
  protected readonly timing: FreshnessTiming;
  readonly #now: () => number;

  constructor(versions: VersionTracker, timing: FreshnessTiming, loader: L) {
    this.tables = loader.tables;
    this.versions = versions;
    this.timing = timing;
    this.loader = loader;
    this.#now = versions.clock.now;
    versions.track(this);
  }

  /** The value, if it is within its staleness bound now. Every warm lookup calls this. */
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

  /** Whether `staleIfError` could serve the value during an outage. */
  get servableInOutage(): boolean {
    return this.timing.staleIfError > 0 && this.value !== undefined && this.#bound > -Infinity;
  }

  /** Whether there is a value that nothing has expired. It may still be due for a check. */
  get loaded(): boolean {
    return this.value !== undefined && !this.#expired;
  }

  /** Whether a check or a load has gone unanswered for so long that it may never end, and none has ended since. */
  get stuck(): boolean {
    return this.#replaced || !!this.#running?.hopeless;
  }

  /**
   * Gives a value that is within its bound at the time of this call, after a check or a load if need be. Resolves to
   * undefined if that takes too long, and the caller should use SQL.
   */
  async get(): Promise<T | undefined> {
    const fresh = this.fresh();
    if (fresh !== undefined) return fresh;
    const running = this.#running;
    if (running?.hopeless) this.#replace(running);
    if (running?.overdue) return this.#staleForDelay();
    const result = this.#join();
    // A refresh of one table that this caller began blocks only where its own query would, so it has no time limit.
    const own = !running && this.tables.length === 1;
    if (own && this.timing.staleIfError === 0) return result;
    return withFallbackIfSlow(this.versions.clock, result, () => this.#staleForDelay() ?? (own ? result : undefined));
  }

  /** As `get`, but waits as long as it takes. It is for callers that want the load itself, such as `warm()`. */
  async load(): Promise<T> {
    let value = this.fresh();
    while (value === undefined) {
      const running = this.#running;
      if (running?.hopeless) this.#replace(running);
      value = await (running && !running.hopeless ? Promise.race([this.#join(), running.givenUp]) : this.#join());
    }
    return value;
  }

  /**
   * Forces a reload, as the tables may have changed. The old value is kept only for `staleIfError`. Given the
   * `changes`, the loader may remove only the part that they affect.
   */
  expire(changes?: TableChanges): void {
    if (this.#narrow(changes)) return;
    this.#expired = true;
    this.#endFreshness(this.#now());
  }

  /**
   * Forces a check, as this process may have written the tables. Only a fingerprint can show that it has not, so a
   * token store reloads. Until then the value is not served, even during an outage.
   */
  makeDue(): void {
    if (!this.versions.fingerprints) this.#expired = true;
    this.#endFreshness(-Infinity);
  }

  /** Forces a check before the value is served again, unless it was confirmed at or after `since`. */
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
    this.loader.changed?.();
  }

  /**
   * Discards the value, as this process has changed its tables: it must not be served again, even during an outage.
   * `changes` are as for `expire`.
   */
  drop(changes?: TableChanges): void {
    if (this.#narrow(changes)) return;
    this.expire();
    this.value = undefined;
    this.validity = undefined;
  }

  #narrow(changes: TableChanges | undefined): boolean {
    return !!changes && this.value !== undefined && !!this.loader.narrow?.(this.value, changes);
  }

  dispose(): void {
    this.drop();
    this.versions.untrack(this);
  }

  /** Starts a check that joins another value's batch, if this value is due for one too. Returns whether it did. */
  checkIfDue(): boolean {
    const due = !this.#running && this.timing.ttl > 0 && this.#confirmable() && this.fresh() === undefined;
    if (due) this.#start({ wanted: false });
    return due;
  }

  refuseCheck(): Bypass | undefined {
    return this.versions.fingerprints ? this.loader.throttling?.() : undefined;
  }

  versionCompared(validity: ValueValidity, { current, askedAt }: { current: boolean; askedAt: number }): void {
    if (this.versions.fingerprints) this.loader.scanned?.(this.tables, { together: true });
    if (current || validity !== this.validity || this.#expired) return;
    this.expire();
    this.changedElsewhere({ since: askedAt, announced: true });
  }

  /**
   * Has the related tables checked too. If they stayed older, their rows could refer to rows of this one that are gone.
   */
  protected changedElsewhere(change: ExternalChange): void {
    this.versions.recheckRelated(this, this.loader.related ?? [], change);
  }

  /** Whether a check with the store could confirm the value, and so spare a reload. */
  #confirmable(): boolean {
    const age = this.#now() - this.loadedAt;
    return this.loaded && this.version !== undefined && age >= 0 && age < this.timing.expiresIn;
  }

  #join(): Promise<T | undefined> {
    const running = this.#running;
    // A caller may share a refresh only if that began after the last invalidation, and within the caller's bound.
    const lifetime = Math.min(this.timing.ttl, this.timing.expiresIn);
    const canShare = running?.epoch === this.#epoch && this.#now() < running.startedAt + lifetime;
    if (!running || canShare) return this.#joinAny();
    // Otherwise it waits for the next refresh. Any that is running when this one ends began after this call.
    const next = () => this.fresh() ?? this.#joinAny();
    running.next ??= running.result.then(next, next);
    return running.next;
  }

  #joinAny(): Promise<T | undefined> {
    if (!this.#running) return this.#start({ wanted: true });
    this.#running.wanted = true;
    return this.#running.result;
  }

  /** Abandons a hopeless refresh before it starts another, so that a locked table never takes two connections. */
  #replace(running: RefreshAttempt<T>): void {
    this.#hopelessAfter = Math.min(this.#limit() * 2, HOPELESS_MS.longest);
    running.abandon();
    this.#start({ wanted: true });
    this.#replaced = true;
  }

  readonly #limit = () => Math.max(this.#hopelessAfter, this.loader.slow?.() ? HOPELESS_MS.slow : 0);

  #start({ wanted }: { wanted: boolean }): Promise<T | undefined> {
    const refresh = new RefreshAttempt<T>(this.versions.clock, { epoch: this.#epoch, wanted }, this.#limit);
    refresh.narrows = !!this.loader.narrow;
    this.#running = refresh;
    this.#run(refresh).then(refresh.resolve, refresh.reject);
    return refresh.result;
  }

  async #run(refresh: RefreshAttempt<T>): Promise<T | undefined> {
    try {
      const opening = this.versions.opening();
      if (opening) {
        await opening;
        // Nothing has been read yet, so an invalidation during the wait has not overtaken this refresh.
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

  /** Compares the value's version with the store's, and reloads the value if it has changed and a caller waits. */
  async #check(refresh: RefreshAttempt<T>): Promise<T | undefined> {
    const { value, version } = this;
    const { fingerprints } = this.versions;
    const checked = await this.versions.check(this.tables, refresh, {
      maxAge: this.timing.ttl,
      held: version as string,
    });
    const seen = checked?.version;
    refresh.signal.throwIfAborted();
    // This check only joined another value's batch, which failed. That says nothing about this value.
    if (seen === undefined && !refresh.wanted && fingerprints) return undefined;
    const same = seen === version && !this.#expired;
    this.loader.checked?.(same ? value : undefined);
    if (checked?.scanned.length) this.loader.scanned?.(checked.scanned);
    if (same && checked) {
      if (refresh.epoch === this.#epoch) this.#markFresh(Math.min(checked.askedAt, refresh.startedAt));
      return value;
    }
    this.#expired = true;
    if (checked) {
      this.loader.changed?.();
      this.changedElsewhere({ since: checked.askedAt, announced: true });
    }
    return refresh.wanted ? this.#reload(refresh, fingerprints ? undefined : seen) : undefined;
  }

  /**
   * Loads without a check. A token is read before the rows, so that a commit in between causes one reload too many,
   * never one too few. A fingerprint is read with the rows.
   */
  async #loadAnew(refresh: RefreshAttempt<T>): Promise<T> {
    const versions = this.versions;
    const token = versions.fingerprints ? undefined : await versions.read(this.tables, refresh);
    refresh.signal.throwIfAborted();
    return this.#reload(refresh, token);
  }

  async #reload(refresh: RefreshAttempt<T>, token: string | undefined): Promise<T> {
    const loaded = await this.loader.load(token, refresh.signal);
    refresh.signal.throwIfAborted();
    const took = this.#now() - refresh.startedAt;
    this.#hopelessAfter = Math.min(Math.max(HOPELESS_MS.usual, 2 * took), HOPELESS_MS.slow);
    // A load that an invalidation has overtaken answers the callers who came before the write, but no later ones.
    this.#expired = refresh.epoch !== this.#epoch;
    if (!this.#expired) {
      this.value = loaded.value;
      this.validity = new ValueValidity(this, token ?? loaded.version);
      this.loadedAt = refresh.startedAt;
      this.#markFresh(refresh.startedAt);
    } else if (this.value !== undefined) {
      // The value for `staleIfError` is replaced too, or an outage would bring back older rows than a caller has seen.
      this.value = loaded.value;
      this.validity = undefined;
    }
    return loaded.value;
  }

  /** Marks the value as fresh. The bound counts from when the store was asked, as its answer may be of that moment. */
  #markFresh(askedAt: number): void {
    this.#bound = Math.min(askedAt + this.timing.ttl, this.loadedAt + this.timing.expiresIn);
    this.#freshFrom = askedAt;
    this.#freshUntil = this.#bound;
  }

  #staleForDelay(): T | undefined {
    if (this.timing.staleIfError === 0) return undefined;
    return this.fresh() ?? this.#stale(new Error(`no answer within ${MAX_SHARED_WAIT_MS} ms`));
  }

  /**
   * The old value, if `staleIfError` allows it in place of this error. It then counts as fresh until the next retry.
   */
  #stale(error: unknown): T | undefined {
    const { ttl, staleIfError } = this.timing;
    const now = this.#now();
    const limit = this.#bound + staleIfError;
    const usable = staleIfError > 0 && now < limit && this.value !== undefined;
    if (!usable || this.loader.tolerate?.(error) === false) return undefined;
    this.#freshFrom = now;
    this.#freshUntil = Math.min(limit, now + Math.min(ttl, RETRY_MS));
    return this.value;
  }
}
