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
const FIRST_LOAD_COST = 4;
/**
 * An eviction uses up this many refusals for each query that its load costs, so loads stay a small share of the SQL.
 */
const REFUSALS_PER_QUERY = 30;
/** The most credit that can be saved up: enough for eight of the cheapest loads. */
const FULL_CREDIT = 8 * REFUSALS_PER_QUERY * FIRST_LOAD_COST;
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
  readonly #admitted = new Map<string, AdmissionSlot<K>>();
  readonly #waiting = new Map<string, AdmissionSlot<K>>();
  /** A lower bound of the admitted slots' reads, which spares most refusals the search for the least read. */
  #floor = 0;
  /** The budget for evictions. Each refusal adds to it, and each eviction for a `read` spends some. */
  #credit = FULL_CREDIT;
  #refusals = 0;
  #halvedAt: number;
  readonly #capacity: number;
  readonly #clock: Pick<Clock, 'now'>;

  constructor(capacity: number, clock: Pick<Clock, 'now'>) {
    this.#capacity = capacity;
    this.#clock = clock;
    this.#halvedAt = clock.now();
  }

  get entries(): K[] {
    return [...this.#admitted.values()].map(({ entry }) => entry as K);
  }

  /** The slot for `key`, whose entry `make` creates if it is new. Undefined if the entry is not admitted. */
  admit(key: string, claim: AdmissionClaim, make: () => K): AdmissionSlot<K> | undefined {
    const held = this.#admitted.get(key);
    if (held) {
      held.reads++;
      return held;
    }
    const full = this.#admitted.size >= this.#capacity;
    if (full && claim === 'look') return undefined;
    if (full) this.#age();
    const slot = this.#waiting.get(key) ?? new AdmissionSlot<K>();
    slot.reads++;
    if (full && !this.#evictFor(slot, claim)) {
      this.#waiting.set(key, slot);
      this.#refusals++;
      this.#credit = Math.min(this.#credit + 1, FULL_CREDIT);
      return undefined;
    }
    slot.entry = make();
    this.#waiting.delete(key);
    this.#admitted.set(key, slot);
    this.#floor = Math.min(this.#floor, slot.reads);
    return slot;
  }

  /** Evicts the least read entry, if `slot` deserves its place. Returns whether it did. */
  #evictFor(slot: AdmissionSlot<K>, claim: AdmissionClaim): boolean {
    const deserves = (reads: number) =>
      claim === 'load' || (this.#credit > 0 && slot.reads > 2 * reads + FIRST_LOAD_COST);
    if (!deserves(this.#floor)) return false;
    let [key, least] = this.#admitted.entries().next().value as [string, AdmissionSlot<K>];
    for (const pair of this.#admitted) if (pair[1].reads < least.reads) [key, least] = pair;
    this.#floor = least.reads;
    if (!deserves(least.reads)) return false;
    const entry = least.entry as K;
    if (claim === 'read') this.#credit -= REFUSALS_PER_QUERY * (FIRST_LOAD_COST + entry.cost);
    // Without this head start, the next explicit load would evict the entry that this one admits.
    else slot.reads += least.reads + 1;
    least.entry = undefined;
    this.#admitted.delete(key);
    entry.dispose();
    return true;
  }

  #age(): void {
    const now = this.#clock.now();
    const periods = Math.floor((now - this.#halvedAt) / HALF_LIFE.ms);
    if (periods !== 0) {
      this.#halvedAt = now;
      this.#credit = FULL_CREDIT;
      this.#halve(Math.max(periods, 1));
    }
    if (this.#refusals > HALF_LIFE.refusals * (this.#admitted.size + this.#waiting.size)) this.#halve(1);
    while (this.#waiting.size >= Math.max(MIN_WAITING, this.#capacity)) this.#halve(1);
  }

  #halve(times: number): void {
    const halved = (count: number) => Math.floor(count / 2 ** times);
    for (const slot of this.#admitted.values()) slot.reads = halved(slot.reads);
    for (const [key, slot] of this.#waiting) {
      slot.reads = halved(slot.reads);
      if (slot.reads === 0) this.#waiting.delete(key);
    }
    this.#floor = halved(this.#floor);
    this.#refusals = 0;
  }
}
