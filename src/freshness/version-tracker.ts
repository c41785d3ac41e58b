import { Bypass } from '../base/bypass.ts';
import { type Clock, withDeadline } from '../base/clock.ts';
import { getOrInsert } from '../base/maps.ts';
import type { RowWritesByTable } from '../base/row-write.ts';
import type { Query, TableName } from '../base/sql-types.ts';
import { comparableName } from '../base/sql-types.ts';
import type { TableChanges } from './changes.ts';
import { FingerprintCache } from './fingerprint-cache.ts';
import { type KeyedChange, keyedChanges } from './keyed-changes.ts';
import { LoadQueue } from './load-queue.ts';
import { PushCoalescer } from './push-coalescer.ts';
import type { StoreHost, StoreSession } from './store.ts';
import { TokenLineage } from './token-lineage.ts';
import { combineVersions, splitVersion, VersionBatcher, type VersionRequest } from './version-batcher.ts';
import { VersionPublisher } from './version-publisher.ts';

/** What `VersionTracker` needs of a `VersionedValue`. */
interface TrackedValue {
  readonly tables: readonly TableName[];
  readonly version: string | undefined;
  expire(changes?: TableChanges): void;
  makeDue(): void;
  drop(changes?: TableChanges): void;
  checkIfDue(): boolean;
  recheck(since: number): void;
}

export interface CheckedVersion {
  readonly version: string;
  /** When the version was requested. It may describe any moment from then on. */
  readonly askedAt: number;
  /** The tables that were scanned for this check, and not answered from `FingerprintCache`. */
  readonly scanned: readonly TableName[];
}

/** A change that another process or program has made to a table. */
export interface ExternalChange {
  /** A value that was confirmed at or after this time is newer than the change, and needs no other check. */
  readonly since: number;
  /** True if the store's version showed the change, and false if only a query did. */
  readonly announced: boolean;
}

export interface VersionTrackerOptions {
  readonly clock: Clock;
  /** Runs the store's SQL on the primary. `signal` aborts when nobody wants the result any more. */
  query(sql: string, params: readonly unknown[] | undefined, signal: AbortSignal): ReturnType<Query>;
  /** Reads the fingerprints of these tables, all from one state of the database. */
  fingerprints(tables: readonly TableName[], signal: AbortSignal): Promise<string[]>;
  open(host: Omit<StoreHost, 'database'>): StoreSession;
  failed(error: unknown): void;
  /** Called when another process has announced a change to these tables. Undefined stands for every table. */
  pushed?(tables: ReadonlySet<string> | undefined): void;
}

/** The longest time for which a store's call that missed its deadline keeps other calls from being tried. */
const STALL_MS = 5000;
/** How many rows of tables that no caller needs may be added to a caller's check. They take a millisecond or two. */
const SPARE_WEIGHT = 1200;

/**
 * Stands between one version store and the values that are versioned in it. It reads and publishes versions, batched
 * and within the store's deadline, and passes invalidations on to the values. A store's failure is reported, never
 * thrown.
 */
export class VersionTracker {
  readonly clock: Clock;
  readonly loads: LoadQueue;
  /** The store's last failure. It is cleared when the store answers or connects again. */
  fault: unknown = undefined;
  readonly #options: VersionTrackerOptions;
  readonly #batcher: VersionBatcher;
  readonly #fingerprintCache: FingerprintCache;
  /** The tracked values, under the `comparableName` of each of their tables. */
  readonly #byTable = new Map<string, Set<TrackedValue>>();
  readonly #publisher: VersionPublisher;
  readonly #pushes: PushCoalescer;
  readonly #suspicions: PushCoalescer;
  readonly #lineage: TokenLineage;
  #session: StoreSession | undefined;
  #opening: Promise<void> | undefined;
  #stall: Promise<void> | undefined;

  constructor(options: VersionTrackerOptions) {
    this.clock = options.clock;
    this.#options = options;
    this.loads = new LoadQueue(this.clock);
    this.#lineage = new TokenLineage(this.clock);
    this.#fingerprintCache = new FingerprintCache(this.clock);
    this.#batcher = new VersionBatcher({
      clock: this.clock,
      session: () => this.#open(),
      queryUntil: (signal) => this.#queryUntil(signal),
      ask: (tables, signal) => this.#ask(tables, this.#queryUntil(signal), signal),
    });
    this.#publisher = new VersionPublisher(this.clock, (tables) => this.#call((s) => s.bump(tables)), this.failed);
    this.#pushes = new PushCoalescer(this.clock, (tables) => {
      this.expire(tables);
      // A store expires everything when it first connects. Nothing is loaded by then, so no event is emitted.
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
    // A bypass means that the store's statement was never sent, so the store is not at fault.
    if (error instanceof Bypass) return;
    this.fault = error;
    this.#options.failed(error);
  };

  /** Opens the store if need be. Returns a promise only while its push channel is still connecting. */
  opening(): Promise<void> | undefined {
    this.#open();
    return this.#opening;
  }

  track(value: TrackedValue): void {
    for (const { name } of value.tables) getOrInsert(this.#byTable, comparableName(name), () => new Set()).add(value);
  }

  untrack(value: TrackedValue): void {
    for (const table of value.tables) {
      this.#byTable.get(comparableName(table.name))?.delete(value);
      this.#fingerprintCache.delete(table);
    }
  }

  /** The combined version of `tables`, or undefined if the store fails. */
  async read(tables: readonly TableName[], request: VersionRequest): Promise<string | undefined> {
    const versions = await this.#batcher.read(tables, request);
    return versions && this.#versionFor(request, tables, versions);
  }

  /**
   * Reads the combined version of a value that is loaded already. If a caller waits for it, a few small values of the
   * same schema that are due share the round trip. A fingerprint scans its table, so one younger than `maxAge` is
   * reused. `held` is the version that the value has.
   */
  async check(
    tables: readonly TableName[],
    request: VersionRequest,
    { maxAge, held }: { maxAge: number; held: string },
  ): Promise<CheckedVersion | undefined> {
    const inviteOthers = () => {
      let spare = SPARE_WEIGHT;
      for (const value of this.#valuesOf(undefined)) {
        const weight = value.tables[0]?.schema === tables[0]?.schema ? this.#batcher.weightOf(value.tables) : Infinity;
        if (weight <= spare && value.checkIfDue()) spare -= weight;
      }
    };
    const invite = request.wanted ? inviteOthers : undefined;
    const ask = (some: readonly TableName[]) => this.#batcher.read(some, request, invite);
    const result = this.fingerprints
      ? await this.#fingerprintCache.read(tables, maxAge, ask)
      : { askedAt: this.clock.now(), versions: await ask(tables), scanned: [] };
    if (!result?.versions) return undefined;
    const same =
      request.narrows && (await this.#lineage.continues(tables, splitVersion(held, tables), result.versions));
    return { ...result, version: same ? held : this.#versionFor(request, tables, result.versions) };
  }

  /** The versions of `tables` at one moment, or undefined if the store fails. */
  readTogether(tables: readonly TableName[], signal: AbortSignal): Promise<string[] | undefined> {
    // A failure is not reported, as its cause may be no more than a locked table.
    if (this.fingerprints) return this.#options.fingerprints(tables, signal).catch(() => undefined);
    return this.#ask(tables, this.#queryUntil(signal), signal);
  }

  /** The combined fingerprint of `tables` as the transaction of `query` sees them, or undefined if the store fails. */
  async fingerprint(tables: readonly TableName[], query: Query): Promise<string | undefined> {
    const versions = await this.#ask(tables, query);
    return versions && combineVersions(versions);
  }

  /** Expires the values of these tables, or of all tables. `staleIfError` can still serve them. */
  expire(tables?: Iterable<string>, changes?: TableChanges): void {
    for (const value of this.#affectedBy(tables)) value.expire(changes);
  }

  /** Makes the values of these tables due for a check, as this process may have written the tables. */
  makeDue(tables?: Iterable<string>): void {
    for (const value of this.#affectedBy(tables)) value.makeDue();
  }

  /**
   * Has the values of the `related` tables checked, as the outside transaction that made `changed` out of date may have
   * written them too. If a token store missed that change, its tokens prove nothing, and the values are expired.
   */
  recheckRelated(changed: TrackedValue, related: readonly string[], { since, announced }: ExternalChange): void {
    const { schema } = changed.tables[0] ?? {};
    for (const value of this.#valuesOf(related)) {
      const other = value.tables[0]?.schema;
      if (value === changed || (schema && other && schema !== other)) continue;
      for (const table of value.tables) this.#fingerprintCache.delete(table);
      if (announced || this.fingerprints) value.recheck(since);
      else value.expire();
    }
  }

  /** Drops the values of these tables, or of all tables, which this process has changed. */
  drop(tables?: Iterable<string>, changes?: TableChanges): void {
    for (const value of this.#affectedBy(tables)) value.drop(changes);
  }

  /** Tells other processes of a change. Resolves to whether the store took it at once; if not, it is retried. */
  async publish(tables: readonly string[], rows?: RowWritesByTable): Promise<boolean> {
    const known = [...(rows ?? [])].filter(([table]) => tables.includes(table));
    const keyed = new Map<string, KeyedChange>(known.map(([table, writes]) => [table, { writes }]));
    if (keyed.size > 0) keyedChanges.set(tables, keyed);
    const taken = await this.#publisher.publish(tables);
    if (!taken) return false;
    this.#lineage.extend(keyed);
    for (const [table, { tokens }] of keyed) if (tokens) this.#recheckIfBehind(table, tokens[1]);
    return true;
  }

  /** Tells other processes that these tables may have changed. A token store must treat that as a change. */
  async publishSuspicion(tables: readonly string[]): Promise<boolean> {
    const session = this.#open();
    if (!session.suspect) return this.publish(tables);
    // The commit does not wait for this hint, as the fingerprints keep the staleness bound without it.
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

  /** A write that has not been heard of can hide this process's own, as by giving a row the key that it went by. */
  #recheckIfBehind(table: string, token: string): void {
    const isInLine = (held: string) => this.#lineage.originOf(table, held) === this.#lineage.originOf(table, token);
    for (const value of this.#valuesOf([table]))
      if (value.version !== undefined && !splitVersion(value.version, value.tables).some(isInLine))
        value.recheck(Infinity);
  }

  /** Such a push is not held back in a burst, as it causes no reload in rows mode. */
  #applyPushedRows(keyed: ReadonlyMap<string, KeyedChange>): void {
    const changes = new Map([...keyed].map(([table, { writes }]) => [table.toLowerCase(), { rows: [...writes] }]));
    this.expire(changes.keys(), changes);
    this.#lineage.extend(keyed);
    this.#options.pushed?.(new Set(changes.keys()));
  }

  #versionFor({ narrows }: VersionRequest, tables: readonly TableName[], versions: readonly string[]): string {
    return combineVersions(narrows ? versions.map((one, i) => this.#lineage.originOf(tables[i].name, one)) : versions);
  }

  /** Forgets the cached fingerprints of these tables, and gives the values that depend on the tables. */
  #affectedBy(tables: Iterable<string> | undefined): Set<TrackedValue> {
    const names = tables && [...tables];
    this.#fingerprintCache.forget(names);
    return this.#valuesOf(names);
  }

  #valuesOf(tables: Iterable<string> | undefined): Set<TrackedValue> {
    const found = new Set<TrackedValue>();
    for (const name of tables ?? this.#byTable.keys()) {
      for (const value of this.#byTable.get(comparableName(name)) ?? []) found.add(value);
    }
    return found;
  }

  #queryUntil(signal: AbortSignal): Query {
    return (sql, params) => this.#options.query(sql, params, signal);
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
    const result = await this.#withStoreDeadline(session.timeout, work(session));
    if (this.fault === fault) this.fault = undefined;
    return result;
  }

  /**
   * Applies the store's deadline. While a call is overdue, later calls fail at once: otherwise each caller in a queue
   * would wait out a deadline of its own.
   */
  #withStoreDeadline<T>(timeout: number | undefined, work: Promise<T>): Promise<T> {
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
        // A store expires every table when it connects, so this shows that it has recovered.
        if (!tables) this.fault = undefined;
        const keyed = tables && keyedChanges.get(tables);
        this.#pushes.add(tables?.filter((table) => !keyed?.has(table)));
        if (keyed?.size) this.#applyPushedRows(keyed);
      },
      suspected: (tables) => this.#suspicions.add(tables),
      failed,
    });
    this.#session = session;
    if (session.ready) {
      this.#opening = this.#withStoreDeadline(session.timeout, session.ready)
        .catch(failed)
        .then(() => {
          this.#opening = undefined;
        });
    }
    return session;
  }
}
