import { withFallbackIfSlow } from '../../base/bounded-wait.ts';
import { Bypass, NOT_FRESH_IN_TRANSACTION, REFRESH_TOO_SLOW } from '../../base/bypass.ts';
import type { KeyField } from '../../base/column-types/key-field.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { valueIfReady } from '../../base/maybe-async.ts';
import type { IndexedRows } from './indexed-rows.ts';
import type { CollationRanks, RowSource } from './table-snapshot.ts';

const UNLOADED = new Bypass('unavailable', "the column's order could not be loaded", { transient: true });

export const unrankedBypass = ({ property }: KeyField) =>
  new Bypass('order', `only the database can sort by '${property}'`, { remedy: 'Sort the results in JavaScript' });

/** Caches the database's order of each text column, once per snapshot. Memory cannot reproduce a collation itself. */
export class CollationRankCache {
  readonly #byField = new Map<KeyField, MaybeAsync<CollationRanks>>();
  readonly #rows: IndexedRows;
  readonly #source: RowSource;

  constructor(rows: IndexedRows, source: RowSource) {
    this.#rows = rows;
    this.#source = source;
  }

  of(field: KeyField, transaction: object | undefined): MaybeAsync<CollationRanks> {
    const held = this.#byField.get(field);
    if (held && !(held instanceof Promise)) return held;
    const pending = held ?? this.#load(field);
    if (transaction) {
      // The caller holds a connection and must not wait for a second, so the ranks load in the background.
      valueIfReady(pending);
      throw NOT_FRESH_IN_TRANSACTION;
    }
    if (!held) return pending;
    return withFallbackIfSlow(this.#source.clock, held, () => {
      // The query is overdue, so the next caller sends a new one.
      if (this.#byField.get(field) === held) this.#byField.delete(field);
      throw REFRESH_TOO_SLOW;
    });
  }

  #load(field: KeyField): Promise<CollationRanks> {
    const pending = this.#source.fetchRanks(field, this.#rows).then(
      (ranks) => {
        this.#byField.set(field, ranks);
        return ranks;
      },
      (error) => {
        this.#byField.delete(field);
        this.#source.failed(error, 'the read goes to SQL');
        throw UNLOADED;
      },
    );
    this.#byField.set(field, pending);
    return pending;
  }
}
