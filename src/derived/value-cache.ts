import type { EntityManager } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import type { CallKey } from './call-keys.ts';
import type { FrozenResult } from './freeze.ts';

/** Stands for the owner of a value whose arguments name none, which any change expires. */
export const ANY_OWNER = '*';

export interface SizedValue<V> {
  readonly value: FrozenResult<V>;
  /** How much of the bound it takes. */
  readonly size: number;
}

export interface ComputedValue<V> extends SizedValue<V> {
  /** The fingerprint of the tables as the computation saw them, if one was read. */
  readonly version: string | undefined;
}

/** One value's share of a computation that is under way. */
export interface PendingComputation<V> {
  readonly result: Promise<ComputedValue<V>>;
  /** Offers another caller's EntityManager, in which to start it again if it is overdue. */
  join(em: EntityManager): void;
}

export interface ValueSlot<V> {
  readonly owners: readonly string[];
  readonly startedAt: number;
  readonly result: Promise<FrozenResult<V>>;
  /** Absent once it has been computed. */
  readonly work: PendingComputation<V> | undefined;
  /** Absent while it is being computed. */
  computed: ComputedValue<V> | undefined;
}

/** The values of one derived function in one context, by argument list and by owner. */
export class ValueCache<V> {
  readonly #entries: LRUCache<CallKey, ValueSlot<V>>;
  readonly #byOwner = new Map<string, Set<CallKey>>();

  constructor(maxSize: number) {
    this.#entries = new LRUCache({
      maxSize,
      sizeCalculation: ({ computed }) => computed?.size ?? 1,
      dispose: ({ owners }, key) => {
        for (const owner of owners) {
          const keys = this.#byOwner.get(owner);
          if (keys?.delete(key) && keys.size === 0) this.#byOwner.delete(owner);
        }
      },
    });
  }

  /** How many have been computed. */
  get size(): number {
    let size = 0;
    for (const { computed } of this.#entries.values()) if (computed) size++;
    return size;
  }

  get(key: CallKey): ValueSlot<V> | undefined {
    return this.#entries.get(key);
  }

  /** The value for a call, if it has been computed. */
  computedValue(key: CallKey): FrozenResult<V> | undefined {
    return this.#entries.get(key)?.computed?.value;
  }

  /** Holds a computation for concurrent callers, and then its result, unless it fails or is expired meanwhile. */
  start(key: CallKey, owners: readonly string[], startedAt: number, work: PendingComputation<V>): ValueSlot<V> {
    const current = () => this.#entries.peek(key) === entry;
    const result = work.result.then(
      (computed) => {
        if (current()) this.#set(key, { ...entry, work: undefined, computed });
        return computed.value;
      },
      (error) => {
        if (current()) this.#entries.delete(key);
        throw error;
      },
    );
    const entry: ValueSlot<V> = { owners, startedAt, result, work, computed: undefined };
    this.#set(key, entry);
    return entry;
  }

  delete(key: CallKey): void {
    this.#entries.delete(key);
  }

  deleteOwnedBy(owner: string): void {
    for (const key of [...(this.#byOwner.get(owner) ?? [])]) this.#entries.delete(key);
  }

  keepOnly(keep: (entry: ValueSlot<V>) => boolean): void {
    for (const [key, entry] of [...this.#entries]) if (!keep(entry)) this.#entries.delete(key);
  }

  #set(key: CallKey, entry: ValueSlot<V>): void {
    if (!this.#entries.set(key, entry).has(key)) return;
    for (const owner of entry.owners)
      this.#byOwner.set(owner, (this.#byOwner.get(owner) ?? new Set<CallKey>()).add(key));
  }
}
