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
  /** Set if the value is kept under this `key` and not its call's, together with any value that is there already. */
  readonly partOf?: { readonly key: CallKey; addTo(held: V): SizedValue<V> };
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
  readonly computed: ComputedValue<V> | undefined;
}

/**
 * An LRU cache of one derived function's values, for one schema and set of filters. It is indexed by owner too, so that
 * one owner's values can be expired.
 */
export class ValueCache<V> {
  readonly #slots: LRUCache<CallKey, ValueSlot<V>>;
  /** These take none of the capacity, or computing one more part of a value could evict the rest of it. */
  readonly #running = new Map<CallKey, ValueSlot<V>>();
  readonly #byOwner = new Map<string, Set<CallKey>>();

  constructor(maxSize: number) {
    this.#slots = new LRUCache({
      maxSize,
      sizeCalculation: ({ computed }) => computed?.size ?? 1,
      dispose: (slot, key) => this.#unindex(key, slot),
    });
  }

  /** The number of values that have been computed. Running computations do not count. */
  get size(): number {
    return this.#slots.size;
  }

  get(key: CallKey): ValueSlot<V> | undefined {
    return this.#slots.get(key) ?? this.#running.get(key);
  }

  computedValue(key: CallKey): FrozenResult<V> | undefined {
    return this.#slots.get(key)?.computed?.value;
  }

  /**
   * Stores a running computation, so that concurrent callers share it. Its result then takes its place, unless it has
   * failed or the slot has been removed meanwhile.
   */
  start(key: CallKey, owners: readonly string[], startedAt: number, work: PendingComputation<V>): ValueSlot<V> {
    const finish = (computed?: ComputedValue<V>) => {
      if (this.#running.get(key) !== slot) return;
      this.delete(key);
      if (computed) this.#keep(computed.partOf?.key ?? key, slot, computed);
    };
    const result = work.result.then(
      (computed) => {
        finish(computed);
        return computed.value;
      },
      (error) => {
        finish();
        throw error;
      },
    );
    const slot: ValueSlot<V> = { owners, startedAt, result, work, computed: undefined };
    this.#running.set(key, slot);
    this.#index(key, slot);
    return slot;
  }

  delete(key: CallKey): void {
    const running = this.#running.get(key);
    if (running) this.#unindex(key, running);
    this.#running.delete(key);
    this.#slots.delete(key);
  }

  deleteOwnedBy(owner: string): void {
    for (const key of [...(this.#byOwner.get(owner) ?? [])]) this.delete(key);
  }

  keepOnly(keep: (slot: ValueSlot<V>) => boolean): void {
    for (const [key, slot] of [...this.#slots, ...this.#running]) if (!keep(slot)) this.delete(key);
  }

  #keep(key: CallKey, { owners, startedAt }: ValueSlot<V>, { partOf, ...own }: ComputedValue<V>): void {
    // The whole value is on its way, and will have this part too.
    if (this.#running.has(key)) return;
    const held = this.#slots.peek(key);
    // A value in parts is as old as the oldest, and has a fingerprint only if they all have the same.
    const computed =
      partOf && held?.computed
        ? {
            ...partOf.addTo(held.computed.value.read()),
            version: held.computed.version === own.version ? own.version : undefined,
          }
        : own;
    const oldest = Math.min(startedAt, held?.startedAt ?? Infinity);
    const slot = { owners, startedAt: oldest, result: Promise.resolve(computed.value), work: undefined, computed };
    if (this.#slots.set(key, slot).has(key)) this.#index(key, slot);
  }

  #index(key: CallKey, { owners }: ValueSlot<V>): void {
    for (const owner of owners) getOrInsert(this.#byOwner, owner, () => new Set()).add(key);
  }

  #unindex(key: CallKey, { owners }: ValueSlot<V>): void {
    for (const owner of owners) {
      const keys = this.#byOwner.get(owner);
      if (keys?.delete(key) && keys.size === 0) this.#byOwner.delete(owner);
    }
  }
}
