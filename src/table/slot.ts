import type { Changes } from './changes.ts';
import { systemClock } from './clock.ts';
import { leaseHolds, NO_LEASE, requestLease } from './lease.ts';
import type { TableName } from './store.ts';
import type { Versions } from './versions.ts';

export interface Timing {
  readonly ttl: number;
  readonly expiresIn: number;
  readonly staleIfError: number;
}

export interface Loaded<T> {
  readonly value: T;
  /** The fingerprint read with the rows. Absent if the store has none or failed to give it. */
  readonly version?: string | undefined;
}

export interface SlotSource<T> {
  /** The tables whose versions, together, are the version of the value. */
  readonly tables: readonly TableName[];
  /** `token` is the version read before the call, on a store that has tokens. */
  load(token: string | undefined): Promise<Loaded<T>>;
  /** The store was asked; `value` is passed if it is still current. */
  checked?(value: T | undefined): void;
  /** Takes out of `value` what this process's commit changed. Return false if that cannot be told. */
  narrow?(value: T, changes: Changes): boolean;
  /** A load failed and the old value is served instead. Return false to let the error through. */
  tolerate?(error: unknown): boolean;
}

interface Flight<T> {
  epoch: number;
  startedAt: number;
  /** False while nobody waits: a changed table is then dropped, not reloaded. */
  wanted: boolean;
  result: Promise<T | undefined>;
}

/** While the database is down and a stale value is served, it is tried this often at most. */
const RETRY_MS = 1000;

/** One versioned value and the protocol that keeps it fresh. See ARCHITECTURE.md. */
export class Slot<T> {
  readonly tables: readonly TableName[];
  /** The last value installed. Only `fresh` and `get` vouch for it. */
  value: T | undefined = undefined;
  version: string | undefined = undefined;
  loadedAt = 0;
  /** The value may be served from `#freshFrom` until `#freshUntil`. */
  #freshFrom = 0;
  #freshUntil = -Infinity;
  #lease = NO_LEASE;
  /** When the value stopped, or will stop, being within its bound. */
  #bound = -Infinity;
  /** The value is known or feared to be old, so no version can confirm it. */
  #expired = false;
  #epoch = 0;
  #running: Flight<T> | undefined = undefined;
  #queued: Promise<T | undefined> | undefined = undefined;
  readonly #versions: Versions;
  readonly #timing: Timing;
  readonly #source: SlotSource<T>;
  readonly #now: () => number;

  constructor(versions: Versions, timing: Timing, source: SlotSource<T>) {
    this.tables = source.tables;
    this.#versions = versions;
    this.#timing = timing;
    this.#source = source;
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
    if (this.#now === systemClock.now) this.#lease = requestLease(now, this.#freshUntil);
    return this.value;
  }

  /** Whether a value is held that nothing has expired, even if it is due for a check. */
  get loaded(): boolean {
    return this.value !== undefined && !this.#expired;
  }

  /** A value that is within its bound at the time of this call. */
  async get(): Promise<T> {
    return this.fresh() ?? ((await this.#join()) as T);
  }

  /** Something may have changed. The value stays only for `staleIfError`. */
  expire(): void {
    this.#epoch++;
    this.#expired = true;
    this.#freshUntil = -Infinity;
    this.#lease = NO_LEASE;
    this.#bound = Math.min(this.#bound, this.#now());
  }

  /** This process changed the table: the value must not be served again, even during an outage. */
  drop(changes?: Changes): void {
    if (changes && this.value !== undefined && this.#source.narrow?.(this.value, changes)) return;
    this.expire();
    this.value = undefined;
    this.version = undefined;
  }

  dispose(): void {
    this.drop();
    this.#versions.untrack(this);
  }

  /** Rides along with another slot's check, if this one is due as well. */
  checkIfDue(): void {
    if (this.#running || this.#queued || this.#timing.ttl === 0) return;
    if (this.#confirmable() && this.fresh() === undefined) this.#start(false).catch(() => {});
  }

  #confirmable(): boolean {
    const age = this.#now() - this.loadedAt;
    return this.loaded && this.version !== undefined && age >= 0 && age < this.#timing.expiresIn;
  }

  #join(): Promise<T | undefined> {
    const running = this.#running;
    if (this.#queued) return this.#queued;
    if (!running) return this.#start(true);
    // A flight speaks for a caller only if it began after the last write and within the caller's bound.
    const lifetime = Math.min(this.#timing.ttl, this.#timing.expiresIn);
    if (running.epoch === this.#epoch && this.#now() < running.startedAt + lifetime) {
      running.wanted = true;
      return running.result;
    }
    const next = () => {
      this.#queued = undefined;
      return this.fresh() ?? this.#start(true);
    };
    this.#queued = running.result.then(next, next);
    return this.#queued;
  }

  #start(wanted: boolean): Promise<T | undefined> {
    const flight = { epoch: this.#epoch, startedAt: this.#now(), wanted } as Flight<T>;
    this.#running = flight;
    flight.result = this.#fly(flight);
    return flight.result;
  }

  async #fly(flight: Flight<T>): Promise<T | undefined> {
    const versions = this.#versions;
    try {
      const opening = versions.opening();
      if (opening) {
        await opening;
        // Nothing has been read yet, so what expired meanwhile cannot have overtaken this flight.
        flight.epoch = this.#epoch;
        flight.startedAt = this.#now();
      }
      const held = this.#confirmable() ? this.value : undefined;
      const heldVersion = this.version;
      const asks = held !== undefined || !versions.fingerprints;
      const seen = asks ? await versions.read(this.tables, held !== undefined && flight.wanted) : undefined;
      if (held !== undefined) {
        const same = seen === heldVersion;
        this.#source.checked?.(same ? held : undefined);
        if (same) {
          if (flight.epoch === this.#epoch) this.#vouch(flight.startedAt);
          return held;
        }
        this.#expired = true;
        if (!flight.wanted) return undefined;
      }
      const token = versions.fingerprints ? undefined : seen;
      const loaded = await this.#source.load(token);
      // An overtaken load still answers those who asked before the write, but nobody after them.
      if (flight.epoch === this.#epoch) {
        this.value = loaded.value;
        this.version = token ?? loaded.version;
        this.loadedAt = flight.startedAt;
        this.#expired = false;
        this.#vouch(flight.startedAt);
      } else if (this.value !== undefined) {
        // Still expired. An outage must not bring back rows older than some caller has been given.
        this.value = loaded.value;
        this.version = undefined;
      }
      return loaded.value;
    } catch (error) {
      return this.#serveStale(error);
    } finally {
      this.#running = undefined;
    }
  }

  /** The bound runs from when the question was asked, as the answer may describe that moment. */
  #vouch(askedAt: number): void {
    this.#bound = Math.min(askedAt + this.#timing.ttl, this.loadedAt + this.#timing.expiresIn);
    this.#freshFrom = askedAt;
    this.#freshUntil = this.#bound;
  }

  #serveStale(error: unknown): T {
    const { ttl, staleIfError } = this.#timing;
    const now = this.#now();
    const limit = this.#bound + staleIfError;
    const usable = staleIfError > 0 && now < limit && this.value !== undefined;
    if (!usable || this.#source.tolerate?.(error) === false) throw error;
    this.#freshFrom = now;
    this.#freshUntil = Math.min(limit, now + Math.min(ttl, RETRY_MS));
    return this.value as T;
  }
}
