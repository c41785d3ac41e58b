import type { Changes } from './changes.ts';
import { type Clock, withDeadline } from './clock.ts';
import { Coalescer } from './coalescer.ts';
import { comparable } from './names.ts';
import { orInstead, PATIENCE_MS } from './patience.ts';
import { Publisher } from './publisher.ts';
import type { JointChecks, Query, StoreHost, StoreSession, TableName } from './store.ts';

/** What `Versions` needs of a slot. */
interface Tracked {
  readonly tables: readonly TableName[];
  expire(): void;
  makeDue(): void;
  drop(changes?: Changes): void;
  checkIfDue(): void;
}

/** Whoever needs a version. */
export interface Asker {
  /** False if nobody waits for it, so that it is not worth a statement of its own. */
  readonly wanted: boolean;
  readonly signal: AbortSignal;
}

export interface VersionsOptions {
  readonly clock: Clock;
  /** After `signal`, nobody wants the result. */
  query(sql: string, params: readonly unknown[] | undefined, signal: AbortSignal): ReturnType<Query>;
  open(host: Omit<StoreHost, 'database'>): StoreSession;
  failed(error: unknown): void;
  /** Another process announced a change to these tables; absent means any table. */
  pushed?(tables: ReadonlySet<string> | undefined): void;
}

interface Batch {
  readonly tables: Map<string, TableName>;
  readonly answer: Promise<Map<string, string | undefined> | undefined>;
}

/** How long an overdue call keeps others from being tried, should it never be answered. */
const STALL_MS = 5000;

const idOf = (table: TableName) => `${table.schema ?? ''}\0${table.name}`;

/** One store as its slots see it: batched, within a deadline, and never throwing. */
export class Versions {
  readonly clock: Clock;
  readonly #options: VersionsOptions;
  readonly #queryUntil: (signal: AbortSignal) => Query;
  /** Slots by the comparable name of each of their tables. */
  readonly #slots = new Map<string, Set<Tracked>>();
  readonly #publisher: Publisher;
  readonly #pushes: Coalescer;
  readonly #suspicions: Coalescer;
  #session: StoreSession | undefined;
  #opening: Promise<void> | undefined;
  #stall: Promise<void> | undefined;
  #batch: Batch | undefined;

  constructor(options: VersionsOptions) {
    this.clock = options.clock;
    this.#options = options;
    this.#queryUntil = (signal) => (sql, params) => options.query(sql, params, signal);
    this.#publisher = new Publisher(this.clock, (tables) => this.#call((s) => s.bump(tables)), options.failed);
    this.#pushes = new Coalescer(this.clock, (tables) => {
      this.expire(tables);
      // A store expires everything as it first connects, when nothing is loaded yet.
      if (!this.#opening) options.pushed?.(tables);
    });
    this.#suspicions = new Coalescer(this.clock, (tables) => {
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

  failed(error: unknown): void {
    this.#options.failed(error);
  }

  /** Opens the store. Returns a promise while its push channel is still connecting. */
  opening(): Promise<void> | undefined {
    this.#open();
    return this.#opening;
  }

  track(slot: Tracked): void {
    for (const { name } of slot.tables) {
      const key = comparable(name);
      this.#slots.set(key, (this.#slots.get(key) ?? new Set<Tracked>()).add(slot));
    }
  }

  untrack(slot: Tracked): void {
    for (const { name } of slot.tables) this.#slots.get(comparable(name))?.delete(slot);
  }

  /**
   * The joint version of `tables`, or undefined if the store cannot say.
   * With `invite`, the other slots of this schema that are due share the round trip.
   */
  async read(tables: readonly TableName[], asker: Asker, invite: boolean): Promise<string | undefined> {
    const answer = this.#mayShare(tables) ? await this.#share(tables, asker, invite) : undefined;
    if (answer) {
      const versions = tables.map((table) => answer.get(idOf(table)));
      return versions.includes(undefined) ? undefined : joint(versions as string[]);
    }
    if (!this.fingerprints) return undefined;
    // One by one, so that a table that is locked delays only those who need it.
    const versions: string[] = [];
    for (const table of tables) {
      const version = asker.wanted && (await this.#ask([table], this.#queryUntil(asker.signal), asker.signal));
      if (!version) return undefined;
      versions.push(...version);
    }
    return joint(versions);
  }

  #mayShare(tables: readonly TableName[]): boolean {
    const { fingerprints, joint: checks } = this.#open();
    return !fingerprints || tables.every((table) => checks?.admits(table));
  }

  #share(tables: readonly TableName[], asker: Asker, invite: boolean): Batch['answer'] {
    const first = !this.#batch;
    this.#batch ??= { tables: new Map(), answer: Promise.resolve().then(() => this.#send(asker.signal)) };
    const batch = this.#batch;
    for (const table of tables) batch.tables.set(idOf(table), table);
    for (const slot of first && invite ? this.#reading(undefined) : []) {
      if (slot.tables[0]?.schema === tables[0]?.schema && this.#mayShare(slot.tables)) slot.checkIfDue();
    }
    // Another's statement may have gone to a connection that is silent.
    return first || !this.fingerprints ? batch.answer : orInstead(this.clock, batch.answer, () => undefined);
  }

  /** The joint fingerprint of `tables` as `query`'s transaction sees them, or undefined if the store cannot say. */
  async fingerprint(tables: readonly TableName[], query: Query): Promise<string | undefined> {
    const versions = await this.#ask(tables, query);
    return versions && joint(versions);
  }

  /** These tables may have changed; absent means any table. */
  expire(tables?: Iterable<string>): void {
    for (const slot of this.#reading(tables)) slot.expire();
  }

  /** This process may have changed these tables. */
  makeDue(tables?: Iterable<string>): void {
    for (const slot of this.#reading(tables)) slot.makeDue();
  }

  /** This process changed these tables; absent means every table. */
  drop(tables?: Iterable<string>, changes?: Changes): void {
    for (const slot of this.#reading(tables)) slot.drop(changes);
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
    session.suspect(tables).catch(this.#options.failed);
    return true;
  }

  async close(): Promise<void> {
    this.drop();
    await this.#publisher.close();
    this.#pushes.close();
    this.#suspicions.close();
    const session = this.#session;
    if (session) await withDeadline(this.clock, session.timeout, session.close()).catch(this.#options.failed);
  }

  #reading(tables: Iterable<string> | undefined): Set<Tracked> {
    const found = new Set<Tracked>();
    for (const name of tables ?? this.#slots.keys()) {
      for (const slot of this.#slots.get(comparable(name)) ?? []) found.add(slot);
    }
    return found;
  }

  /** Undefined if each asker must try by itself. */
  async #send(signal: AbortSignal): Batch['answer'] {
    const { tables } = this.#batch as Batch;
    this.#batch = undefined;
    const list = [...tables.values()];
    const { joint: checks } = this.#open();
    const together = checks && list.length > 1;
    const versions = await (together
      ? this.#askTogether(checks, list)
      : this.#ask(list, this.#queryUntil(signal), signal));
    if (!versions && (together || signal.aborted)) return undefined;
    return new Map([...tables.keys()].map((id, i) => [id, versions?.[i]]));
  }

  /** A failure is not reported, as it may be a lock on a table that nobody wants. */
  async #askTogether(checks: JointChecks, tables: readonly TableName[]): Promise<string[] | undefined> {
    const overdue = new AbortController();
    const reading = checks.read(tables, this.#queryUntil(overdue.signal));
    return withDeadline(this.clock, PATIENCE_MS, reading, () => overdue.abort()).catch(() => undefined);
  }

  async #ask(tables: readonly TableName[], query: Query, signal?: AbortSignal): Promise<string[] | undefined> {
    try {
      const versions = await this.#call((session) => session.read(tables, query));
      if (versions.length === tables.length && versions.every((v) => typeof v === 'string')) return versions;
      throw new Error(`read() must return one string for each of its ${tables.length} tables`);
    } catch (error) {
      if (!signal?.aborted) this.#options.failed(error);
      return undefined;
    }
  }

  async #call<T>(work: (session: StoreSession) => Promise<T>): Promise<T> {
    const session = this.#open();
    if (this.#stall) throw new Error('an earlier call is still unanswered');
    return this.#within(session.timeout, work(session));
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
    const { failed } = this.#options;
    const session = this.#options.open({
      changed: (tables) => this.#pushes.add(tables),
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

export function joint(versions: readonly string[]): string {
  return versions.length === 1 ? versions[0] : JSON.stringify(versions);
}
