import type { EntityManager } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import type { CallKey } from './call-keys.ts';
import type { FrozenResult } from './freeze.ts';

/** The owner of a value whose arguments name no owner. A change to any owner's rows expires such a value. */
export const ANY_OWNER = '*';

export interface SizedValue<V> {
  readonly value: FrozenResult<V>;
  /** How much of the cache's capacity the value takes: 1, or for a list the number of its keys. */
  readonly size: number;
}

export interface ComputedValue<V> extends SizedValue<V> {
  /** The fingerprint of the tables as the computation saw them, if one was read. */
  readonly version: string | undefined;
}

/** The computation of one value, while it is running. Several values may share one run. */
export interface PendingComputation<V> {
  readonly result: Promise<ComputedValue<V>>;
  /** Adds a waiting caller. If the computation is overdue, it may be started again in this caller's EntityManager. */
  join(em: EntityManager): void;
}

/** The place of one call in the cache. It has `work` while the value is being computed, and `computed` afterwards. */
export interface ValueSlot<V> {
  readonly owners: readonly string[];
  readonly startedAt: number;
  readonly result: Promise<FrozenResult<V>>;
  readonly work: PendingComputation<V> | undefined;
  computed: ComputedValue<V> | undefined;
}

/**
 * An LRU cache of one derived function's values, for one schema and set of filters. It is indexed by owner too, so that
 * one owner's values can be expired.
 */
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

  /** The number of values that have been computed. Running computations do not count. */
  get size(): number {
    let size = 0;
    for (const { computed } of this.#entries.values()) if (computed) size++;
    return size;
  }

  get(key: CallKey): ValueSlot<V> | undefined {
    return this.#entries.get(key);
  }

  computedValue(key: CallKey): FrozenResult<V> | undefined {
    return this.#entries.get(key)?.computed?.value;
  }

  /**
   * Stores a running computation, so that concurrent callers share it. Its result then takes its place, unless it has
   * failed or the slot has been removed meanwhile.
   */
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
