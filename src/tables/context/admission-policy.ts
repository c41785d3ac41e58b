import type { Clock } from '../../base/clock.ts';

/** What admission and eviction need of a cache entry, whatever it holds. */
export interface EvictableEntry {
  dispose(): void;
  catalogChanged(): void;
  /** The cost of the entry's last load, as a rough number of queries by key. */
  readonly cost: number;
}

/**
 * How strongly a caller asks for an entry when the cache is full. `look` evicts nothing, `read` counts as one read
 * towards admission, and `load`, for an explicit load, always evicts another entry.
 */
export type AdmissionClaim = 'look' | 'read' | 'load';

/** Counts the reads of one schema and set of filter conditions, and holds their entry while it is admitted. */
export class AdmissionSlot<K> {
  reads = 0;
  /** Undefined while the slot waits for admission, and after eviction. */
  entry: K | undefined = undefined;

  /** Gives the entry, if there is one, and counts a read. */
  use(): K | undefined {
    if (this.entry !== undefined) this.reads++;
    return this.entry;
  }
}

/** The fixed cost of a new entry's load, in queries by key, as it also reads the catalog. */
const FIRST_LOAD = 4;
/**
 * An eviction uses up this many refusals for each query that its load costs, so loads stay a small share of the SQL.
 */
const THRIFT = 30;
/** Read counts are halved after this long, or this many refusals for each slot, so that they follow the traffic. */
const HALF_LIFE = { ms: 60_000, refusals: 64 };
/**
 * Counts are also halved when this many slots are waiting, or `capacity` if that is more, which bounds their memory.
 */
const MIN_WAITING = 4096;

/**
 * Decides which cache entries are kept when there is room for only `capacity`. Once it is full, the least read entry is
 * evicted only for a much busier one, and other callers use SQL. Evicting the least recently used would load a table
 * for every lookup, as soon as more tenants take turns than there is room for.
 */
export class AdmissionPolicy<K extends EvictableEntry> {
  readonly #taken = new Map<string, AdmissionSlot<K>>();
  readonly #waiting = new Map<string, AdmissionSlot<K>>();
  /** A lower bound of the admitted slots' reads, which spares most refusals the search for the least read. */
  #floor = 0;
  /** The budget for evictions. Each refusal adds to it, and each eviction for a `read` spends some. */
  #credit: number;
  #refusals = 0;
  #halvedAt: number;
  readonly #capacity: number;
  readonly #fullCredit: number;
  readonly #clock: Pick<Clock, 'now'>;

  constructor(capacity: number, clock: Pick<Clock, 'now'>) {
    this.#capacity = capacity;
    this.#clock = clock;
    this.#halvedAt = clock.now();
    this.#fullCredit = 8 * THRIFT * FIRST_LOAD;
    this.#credit = this.#fullCredit;
  }

  get entries(): K[] {
    return [...this.#taken.values()].map(({ entry: keeper }) => keeper as K);
  }

  /** The slot for `key`, whose entry `make` creates if it is new. Undefined if the entry is not admitted. */
  admit(key: string, claim: AdmissionClaim, make: () => K): AdmissionSlot<K> | undefined {
    const held = this.#taken.get(key);
    if (held) {
      held.reads++;
      return held;
    }
    const full = this.#taken.size >= this.#capacity;
    if (full && claim === 'look') return undefined;
    if (full) this.#age();
    const seat = this.#waiting.get(key) ?? new AdmissionSlot<K>();
    seat.reads++;
    if (full && !this.#vacate(seat, claim)) {
      this.#waiting.set(key, seat);
      this.#refusals++;
      this.#credit = Math.min(this.#credit + 1, this.#fullCredit);
      return undefined;
    }
    seat.entry = make();
    this.#waiting.delete(key);
    this.#taken.set(key, seat);
    this.#floor = Math.min(this.#floor, seat.reads);
    return seat;
  }

  /** Evicts the least read entry, if `slot` deserves its place. Returns whether it did. */
  #vacate(seat: AdmissionSlot<K>, claim: AdmissionClaim): boolean {
    const deserves = (reads: number) => claim === 'load' || (this.#credit > 0 && seat.reads > 2 * reads + FIRST_LOAD);
    if (!deserves(this.#floor)) return false;
    let [key, least] = this.#taken.entries().next().value as [string, AdmissionSlot<K>];
    for (const entry of this.#taken) if (entry[1].reads < least.reads) [key, least] = entry;
    this.#floor = least.reads;
    if (!deserves(least.reads)) return false;
    const keeper = least.entry as K;
    if (claim === 'read') this.#credit -= THRIFT * (FIRST_LOAD + keeper.cost);
    // Without this head start, the next explicit load would evict the entry that this one admits.
    else seat.reads += least.reads + 1;
    least.entry = undefined;
    this.#taken.delete(key);
    keeper.dispose();
    return true;
  }

  #age(): void {
    const now = this.#clock.now();
    const periods = Math.floor((now - this.#halvedAt) / HALF_LIFE.ms);
    if (periods !== 0) {
      this.#halvedAt = now;
      this.#credit = this.#fullCredit;
      this.#halve(Math.max(periods, 1));
    }
    if (this.#refusals > HALF_LIFE.refusals * (this.#taken.size + this.#waiting.size)) this.#halve(1);
    while (this.#waiting.size >= Math.max(MIN_WAITING, this.#capacity)) this.#halve(1);
  }

  #halve(times: number): void {
    const halved = (count: number) => Math.floor(count / 2 ** times);
    for (const seat of this.#taken.values()) seat.reads = halved(seat.reads);
    for (const [key, seat] of this.#waiting) {
      seat.reads = halved(seat.reads);
      if (seat.reads === 0) this.#waiting.delete(key);
    }
    this.#floor = halved(this.#floor);
    this.#refusals = 0;
  }
}
