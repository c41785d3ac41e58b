import { Bypass } from '../base/bypass.ts';
import { type Clock, withDeadline } from '../base/clock.ts';
import type { Query, TableName } from '../base/sql-types.ts';
import { comparableName } from '../base/sql-types.ts';
import type { TableChanges } from './changes.ts';
import { FingerprintCache } from './fingerprint-cache.ts';
import { LoadQueue } from './load-queue.ts';
import { PushCoalescer } from './push-coalescer.ts';
import type { StoreHost, StoreSession } from './store.ts';
import { combineVersions, VersionBatcher, type VersionRequest } from './version-batcher.ts';
import { VersionPublisher } from './version-publisher.ts';

/** What `Versions` needs of a versioned value. */
interface TrackedValue {
  readonly tables: readonly TableName[];
  expire(): void;
  makeDue(): void;
  drop(changes?: TableChanges): void;
  checkIfDue(): boolean;
  recheck(since: number): void;
}

export interface CheckedVersion {
  readonly version: string;
  /** The version may describe any moment since. */
  readonly askedAt: number;
  /** The tables whose fingerprints were read for this check, and not for an earlier one. */
  readonly scanned: readonly TableName[];
}

export interface ExternalChange {
  /** What was confirmed from then on is newer than the change. */
  readonly since: number;
  readonly announced: boolean;
}

export interface VersionTrackerOptions {
  readonly clock: Clock;
  /** After `signal`, nobody wants the result. */
  query(sql: string, params: readonly unknown[] | undefined, signal: AbortSignal): ReturnType<Query>;
  /** The fingerprints of these tables, all from one state of the database. */
  fingerprints(tables: readonly TableName[], signal: AbortSignal): Promise<string[]>;
  open(host: Omit<StoreHost, 'database'>): StoreSession;
  failed(error: unknown): void;
  /** Another process announced a change to these tables; absent means any table. */
  pushed?(tables: ReadonlySet<string> | undefined): void;
}

/** How long an overdue call keeps others from being tried, should it never be answered. */
const STALL_MS = 5000;
/** What tables that nobody has asked for may add to a caller's check, in rows. That takes a millisecond or two. */
const SPARE_WEIGHT = 1200;

/** One store as its values see it: batched, within a deadline, and never throwing. */
export class VersionTracker {
  readonly clock: Clock;
  readonly loads: LoadQueue;
  /** The store's last failure, until it answers or connects again. */
  fault: unknown = undefined;
  readonly #options: VersionTrackerOptions;
  readonly #checks: VersionBatcher;
  readonly #readings: FingerprintCache;
  /** Values by the comparable name of each of their tables. */
  readonly #byTable = new Map<string, Set<TrackedValue>>();
  readonly #publisher: VersionPublisher;
  readonly #pushes: PushCoalescer;
  readonly #suspicions: PushCoalescer;
  #session: StoreSession | undefined;
  #opening: Promise<void> | undefined;
  #stall: Promise<void> | undefined;

  constructor(options: VersionTrackerOptions) {
    this.clock = options.clock;
    this.#options = options;
    this.loads = new LoadQueue(this.clock);
    this.#readings = new FingerprintCache(this.clock);
    const queryUntil =
      (signal: AbortSignal): Query =>
      (sql, params) =>
        options.query(sql, params, signal);
    this.#checks = new VersionBatcher({
      clock: this.clock,
      session: () => this.#open(),
      queryUntil,
      ask: (tables, signal) => this.#ask(tables, queryUntil(signal), signal),
    });
    this.#publisher = new VersionPublisher(this.clock, (tables) => this.#call((s) => s.bump(tables)), this.failed);
    this.#pushes = new PushCoalescer(this.clock, (tables) => {
      this.expire(tables);
      // A store expires everything as it first connects, when nothing is loaded yet.
      if (!this.#opening) options.pushed?.(tables);
    });
    this.#suspicions = new PushCoalescer(this.clock, (tables) => {
      this.makeDue(tables);
      options.pushed?.(tables);
    });
  }

  get session(): StoreSession {
    return this.#open();
  }

  get fingerprints(): boolean {
    return this.#open().fingerprints === true;
  }

  readonly failed = (error: unknown): void => {
    // The store was not at fault: its statement was never sent.
    if (error instanceof Bypass) return;
    this.fault = error;
    this.#options.failed(error);
  };

  /** Opens the store. Returns a promise while its push channel is still connecting. */
  opening(): Promise<void> | undefined {
    this.#open();
    return this.#opening;
  }

  track(value: TrackedValue): void {
    for (const { name } of value.tables) {
      const key = comparableName(name);
      this.#byTable.set(key, (this.#byTable.get(key) ?? new Set<TrackedValue>()).add(value));
    }
  }

  untrack(value: TrackedValue): void {
    for (const table of value.tables) {
      this.#byTable.get(comparableName(table.name))?.delete(value);
      this.#readings.delete(table);
    }
  }

  /** The joint version of `tables`, or undefined if the store cannot say. */
  async read(tables: readonly TableName[], asker: VersionRequest): Promise<string | undefined> {
    const versions = await this.#checks.read(tables, asker);
    return versions && combineVersions(versions);
  }

  /**
   * As `read`, for a value that is held. If someone waits, a few small values of this schema that are due share
   * the round trip. A fingerprint scans its table, so one that is younger than `maxAge` is not read again.
   */
  async check(
    tables: readonly TableName[],
    asker: VersionRequest,
    maxAge: number,
  ): Promise<CheckedVersion | undefined> {
    const others = () => {
      let spare = SPARE_WEIGHT;
      for (const value of this.#reading(undefined)) {
        const weight = value.tables[0]?.schema === tables[0]?.schema ? this.#checks.weightOf(value.tables) : Infinity;
        if (weight <= spare && value.checkIfDue()) spare -= weight;
      }
    };
    const invite = asker.wanted ? others : undefined;
    const ask = (some: readonly TableName[]) => this.#checks.read(some, asker, invite);
    const reading = this.fingerprints
      ? await this.#readings.read(tables, maxAge, ask)
      : { askedAt: this.clock.now(), versions: await ask(tables), scanned: [] };
    return reading?.versions && { ...reading, version: combineVersions(reading.versions) };
  }

  /** The versions of `tables` at one moment, or undefined if the store cannot say. */
  readTogether(tables: readonly TableName[], signal: AbortSignal): Promise<string[] | undefined> {
    // A failure is not reported, as it may be no more than a lock.
    if (this.fingerprints) return this.#options.fingerprints(tables, signal).catch(() => undefined);
    return this.#ask(tables, (sql, params) => this.#options.query(sql, params, signal), signal);
  }

  /** The joint fingerprint of `tables` as `query`'s transaction sees them, or undefined if the store cannot say. */
  async fingerprint(tables: readonly TableName[], query: Query): Promise<string | undefined> {
    const versions = await this.#ask(tables, query);
    return versions && combineVersions(versions);
  }

  /** These tables may have changed; absent means any table. */
  expire(tables?: Iterable<string>): void {
    for (const value of this.#changed(tables)) value.expire();
  }

  /** This process may have changed these tables. */
  makeDue(tables?: Iterable<string>): void {
    for (const value of this.#changed(tables)) value.makeDue();
  }

  /**
   * Someone else has changed the table `changed`, and the same transaction may have written these. Unless the store
   * `announced` it, no token can show that it has not.
   */
  recheckRelated(changed: TrackedValue, related: readonly string[], { since, announced }: ExternalChange): void {
    const { schema } = changed.tables[0] ?? {};
    for (const value of this.#reading(related)) {
      const other = value.tables[0]?.schema;
      if (value === changed || (schema && other && schema !== other)) continue;
      for (const table of value.tables) this.#readings.delete(table);
      if (announced || this.fingerprints) value.recheck(since);
      else value.expire();
    }
  }

  /** This process changed these tables; absent means every table. */
  drop(tables?: Iterable<string>, changes?: TableChanges): void {
    for (const value of this.#changed(tables)) value.drop(changes);
  }

  /** Tells other processes. Resolves to whether the store took it at once; if not, it is retried. */
  publish(tables: readonly string[]): Promise<boolean> {
    return this.#publisher.publish(tables);
  }

  /** As `publish`, for tables that may not have changed. A store of tokens cannot tell the two apart. */
  async publishSuspicion(tables: readonly string[]): Promise<boolean> {
    const session = this.#open();
    if (!session.suspect) return this.publish(tables);
    // A hint, which the commit does not wait for: the fingerprints keep the bound.
    session.suspect(tables).catch(this.failed);
    return true;
  }

  async close(): Promise<void> {
    this.drop();
    await this.#publisher.close();
    this.#pushes.close();
    this.#suspicions.close();
    const session = this.#session;
    if (session) await withDeadline(this.clock, session.timeout, session.close()).catch(this.failed);
  }

  /** The values that a change to these tables touches. What was read of the tables before it is forgotten. */
  #changed(tables: Iterable<string> | undefined): Set<TrackedValue> {
    const names = tables && [...tables];
    this.#readings.forget(names);
    return this.#reading(names);
  }

  #reading(tables: Iterable<string> | undefined): Set<TrackedValue> {
    const found = new Set<TrackedValue>();
    for (const name of tables ?? this.#byTable.keys()) {
      for (const value of this.#byTable.get(comparableName(name)) ?? []) found.add(value);
    }
    return found;
  }

  async #ask(tables: readonly TableName[], query: Query, signal?: AbortSignal): Promise<string[] | undefined> {
    try {
      const versions = await this.#call((session) => session.read(tables, query));
      if (versions.length === tables.length && versions.every((v) => typeof v === 'string')) return versions;
      throw new Error(`read() must return one string for each of its ${tables.length} tables`);
    } catch (error) {
      if (!signal?.aborted) this.failed(error);
      return undefined;
    }
  }

  async #call<T>(work: (session: StoreSession) => Promise<T>): Promise<T> {
    const [session, fault] = [this.#open(), this.fault];
    if (this.#stall) throw new Error('an earlier call is still unanswered');
    const result = await this.#within(session.timeout, work(session));
    if (this.fault === fault) this.fault = undefined;
    return result;
  }

  /** Once a call is overdue the others fail at once, or each caller in a queue would wait out a deadline of its own. */
  #within<T>(timeout: number | undefined, work: Promise<T>): Promise<T> {
    return withDeadline(this.clock, timeout, work, () => {
      const stall = withDeadline(this.clock, STALL_MS, work)
        .catch(() => {})
        .then(() => {
          if (this.#stall === stall) this.#stall = undefined;
        });
      this.#stall = stall;
    });
  }

  #open(): StoreSession {
    if (this.#session) return this.#session;
    const { failed } = this;
    const session = this.#options.open({
      changed: (tables) => {
        // A store expires every table as it connects.
        if (!tables) this.fault = undefined;
        this.#pushes.add(tables);
      },
      suspected: (tables) => this.#suspicions.add(tables),
      failed,
    });
    this.#session = session;
    if (session.ready) {
      this.#opening = this.#within(session.timeout, session.ready)
        .catch(failed)
        .then(() => {
          this.#opening = undefined;
        });
    }
    return session;
  }
}
