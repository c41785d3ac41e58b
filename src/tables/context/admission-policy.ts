import type { Clock } from '../../base/clock.ts';

/** What a seat needs of its keeper, whatever that keeps. */
export interface EvictableEntry {
  dispose(): void;
  catalogChanged(): void;
  /** About how many statements by key its last load was worth. */
  readonly cost: number;
}

/** How much a caller wants a keeper: only if there is room, as one read among others, or whatever must go for it. */
export type AdmissionClaim = 'look' | 'read' | 'load';

/** One schema and set of filter conditions, and how busy it has been. */
export class AdmissionSlot<K> {
  reads = 0;
  /** Absent while it waits, and once it has been evicted. */
  entry: K | undefined = undefined;

  use(): K | undefined {
    if (this.entry !== undefined) this.reads++;
    return this.entry;
  }
}

/** A first load also reads the catalog. */
const FIRST_LOAD = 4;
/** Reads are sent to SQL this many times as often as the loads that evictions cause would cost. */
const THRIFT = 30;
/** Counts are halved this often, by the clock and by the refusals for each seat, so that they follow the traffic. */
const HALF_LIFE = { ms: 60_000, refusals: 64 };
const MIN_WAITING = 4096;

/**
 * A bounded number of keepers. When all seats are taken, one changes hands only for a much busier caller. Evicting
 * the least recently used would load a table for each lookup, once more tenants take turns than there are seats.
 */
export class AdmissionPolicy<K extends EvictableEntry> {
  readonly #taken = new Map<string, AdmissionSlot<K>>();
  readonly #waiting = new Map<string, AdmissionSlot<K>>();
  /** No taken seat has fewer reads. */
  #floor = 0;
  /** Refusals that no eviction has used up yet. */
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

  /** The seat for `key` with its keeper, made if need be. Undefined if this caller must do without. */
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

  /** Evicts the least busy keeper, if that is worth it for `seat`. */
  #vacate(seat: AdmissionSlot<K>, claim: AdmissionClaim): boolean {
    const deserves = (reads: number) => claim === 'load' || (this.#credit > 0 && seat.reads > 2 * reads + FIRST_LOAD);
    if (!deserves(this.#floor)) return false;
    let [key, least] = this.#taken.entries().next().value as [string, AdmissionSlot<K>];
    for (const entry of this.#taken) if (entry[1].reads < least.reads) [key, least] = entry;
    this.#floor = least.reads;
    if (!deserves(least.reads)) return false;
    const keeper = least.entry as K;
    if (claim === 'read') this.#credit -= THRIFT * (FIRST_LOAD + keeper.cost);
    // Or the next to be loaded by hand would evict this one.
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
