import type { Changes } from './changes.ts';
import { type Clock, withDeadline } from './clock.ts';
import { Coalescer } from './coalescer.ts';
import { Publisher } from './publisher.ts';
import type { Query, StoreHost, StoreSession, TableName } from './store.ts';

/** What `Versions` needs of a slot. */
interface Tracked {
  readonly tables: readonly TableName[];
  expire(): void;
  drop(changes?: Changes): void;
  checkIfDue(): void;
}

export interface VersionsOptions {
  readonly clock: Clock;
  readonly query: Query;
  open(host: Omit<StoreHost, 'database'>): StoreSession;
  failed(error: unknown): void;
  /** Another process announced a change to these tables; absent means any table. */
  pushed?(tables: ReadonlySet<string> | undefined): void;
}

interface Batch {
  readonly tables: Map<string, TableName>;
  readonly answer: Promise<Map<string, string> | undefined>;
}

/** How long an overdue call keeps others from being tried, should it never be answered. */
const STALL_MS = 5000;

const idOf = (table: TableName) => `${table.schema ?? ''}\0${table.name}`;

/** One store as its slots see it: batched, within a deadline, and never throwing. */
export class Versions {
  readonly clock: Clock;
  readonly #options: VersionsOptions;
  /** Slots by lower-case table name. */
  readonly #slots = new Map<string, Set<Tracked>>();
  readonly #publisher: Publisher;
  readonly #pushes: Coalescer;
  #session: StoreSession | undefined;
  #opening: Promise<void> | undefined;
  #stall: Promise<void> | undefined;
  #batch: Batch | undefined;

  constructor(options: VersionsOptions) {
    this.clock = options.clock;
    this.#options = options;
    this.#publisher = new Publisher(this.clock, (tables) => this.#call((s) => s.bump(tables)), options.failed);
    this.#pushes = new Coalescer(this.clock, (tables) => {
      this.expire(tables);
      // A store expires everything as it first connects, when nothing is loaded yet.
      if (!this.#opening) options.pushed?.(tables);
    });
  }

  get fingerprints(): boolean {
    return this.#open().fingerprints === true;
  }

  /** Opens the store. Returns a promise while its push channel is still connecting. */
  opening(): Promise<void> | undefined {
    this.#open();
    return this.#opening;
  }

  track(slot: Tracked): void {
    for (const { name } of slot.tables) {
      const key = name.toLowerCase();
      this.#slots.set(key, (this.#slots.get(key) ?? new Set<Tracked>()).add(slot));
    }
  }

  untrack(slot: Tracked): void {
    for (const { name } of slot.tables) this.#slots.get(name.toLowerCase())?.delete(slot);
  }

  /**
   * The joint version of `tables`, or undefined if the store cannot say.
   * With `invite`, the other slots of this schema that are due share the round trip.
   */
  async read(tables: readonly TableName[], invite: boolean): Promise<string | undefined> {
    const first = !this.#batch;
    this.#batch ??= { tables: new Map(), answer: Promise.resolve().then(() => this.#send()) };
    const batch = this.#batch;
    for (const table of tables) batch.tables.set(idOf(table), table);
    if (first && invite) {
      for (const slot of this.#reading(undefined)) {
        if (slot.tables[0]?.schema === tables[0]?.schema) slot.checkIfDue();
      }
    }
    const answer = await batch.answer;
    return answer && joint(tables.map((table) => answer.get(idOf(table)) as string));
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

  /** This process changed these tables; absent means every table. */
  drop(tables?: Iterable<string>, changes?: Changes): void {
    for (const slot of this.#reading(tables)) slot.drop(changes);
  }

  /** Tells other processes. Resolves to whether the store took it at once; if not, it is retried. */
  publish(tables: readonly string[]): Promise<boolean> {
    return this.#publisher.publish(tables);
  }

  async close(): Promise<void> {
    this.drop();
    await this.#publisher.close();
    this.#pushes.close();
    const session = this.#session;
    if (session) await withDeadline(this.clock, session.timeout, session.close()).catch(this.#options.failed);
  }

  #reading(tables: Iterable<string> | undefined): Set<Tracked> {
    const found = new Set<Tracked>();
    for (const name of tables ?? this.#slots.keys()) {
      for (const slot of this.#slots.get(name) ?? []) found.add(slot);
    }
    return found;
  }

  async #send(): Promise<Map<string, string> | undefined> {
    const { tables } = this.#batch as Batch;
    this.#batch = undefined;
    const versions = await this.#ask([...tables.values()], this.#options.query);
    return versions && new Map([...tables.keys()].map((id, i) => [id, versions[i]]));
  }

  async #ask(tables: readonly TableName[], query: Query): Promise<string[] | undefined> {
    try {
      const versions = await this.#call((session) => session.read(tables, query));
      if (versions.length === tables.length && versions.every((v) => typeof v === 'string')) return versions;
      throw new Error(`read() must return one string for each of its ${tables.length} tables`);
    } catch (error) {
      this.#options.failed(error);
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
    const session = this.#options.open({ changed: (tables) => this.#pushes.add(tables), failed });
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

function joint(versions: readonly string[]): string {
  return versions.length === 1 ? versions[0] : JSON.stringify(versions);
}
