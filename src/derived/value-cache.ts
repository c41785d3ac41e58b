import type { EntityManager } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import { getOrInsert } from '../base/maps.ts';
import type { CallKey } from './call-keys.ts';
import type { FrozenResult } from './freeze.ts';

/** The owner of a value whose arguments name no owner. A change to any owner's rows expires such a value. */
export const ANY_OWNER = '*';

export interface SizedValue<V> {
  readonly value: FrozenResult<V>;
  /** How much of the cache's capacity the value takes: 1, or for a list the number of its keys. */
  readonly size: number;
}

/**
 * Wraps a value of the package's own, which needs no freezing, for the cache. The closure is made here, away from the
 * computation, so that it keeps no EntityManager alive.
 */
export const cacheableAsIs = <V>(value: V, size = 1): SizedValue<V> => ({
  value: { shared: undefined, read: () => value },
  size,
});

export interface ComputedValue<V> extends SizedValue<V> {
  /** The fingerprint of the tables as the computation saw them, if one was read. */
  readonly version: string | undefined;
}

/** The computation of one value, while it is running. Several values may share one run. */
interface PendingComputation<V> {
  readonly result: Promise<ComputedValue<V>>;
  /** Adds a waiting caller. If the computation is overdue, it may be started again in this caller's EntityManager. */
  join(em: EntityManager): void;
}

/** The place of one call in the cache. It has `work` while the value is being computed, and `computed` afterwards. */
interface ValueSlot<V> {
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
  readonly #slots: LRUCache<CallKey, ValueSlot<V>>;
  readonly #byOwner = new Map<string, Set<CallKey>>();

  constructor(maxSize: number) {
    this.#slots = new LRUCache({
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
    for (const { computed } of this.#slots.values()) if (computed) size++;
    return size;
  }

  get(key: CallKey): ValueSlot<V> | undefined {
    return this.#slots.get(key);
  }

  computedValue(key: CallKey): FrozenResult<V> | undefined {
    return this.#slots.get(key)?.computed?.value;
  }

  /**
   * Stores a running computation, so that concurrent callers share it. Its result then takes its place, unless it has
   * failed or the slot has been removed meanwhile.
   */
  start(key: CallKey, owners: readonly string[], startedAt: number, work: PendingComputation<V>): ValueSlot<V> {
    const isCurrent = () => this.#slots.peek(key) === slot;
    const result = work.result.then(
      (computed) => {
        if (isCurrent()) this.#set(key, { ...slot, work: undefined, computed });
        return computed.value;
      },
      (error) => {
        if (isCurrent()) this.#slots.delete(key);
        throw error;
      },
    );
    const slot: ValueSlot<V> = { owners, startedAt, result, work, computed: undefined };
    this.#set(key, slot);
    return slot;
  }

  delete(key: CallKey): void {
    this.#slots.delete(key);
  }

  deleteOwnedBy(owner: string): void {
    for (const key of [...(this.#byOwner.get(owner) ?? [])]) this.#slots.delete(key);
  }

  keepOnly(keep: (slot: ValueSlot<V>) => boolean): void {
    for (const [key, slot] of [...this.#slots]) if (!keep(slot)) this.#slots.delete(key);
  }

  #set(key: CallKey, slot: ValueSlot<V>): void {
    if (!this.#slots.set(key, slot).has(key)) return;
    for (const owner of slot.owners) getOrInsert(this.#byOwner, owner, () => new Set()).add(key);
  }
}
