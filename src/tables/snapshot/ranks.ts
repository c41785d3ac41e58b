import { Bypass, NOT_FRESH, TOO_SLOW } from '../../base/bypass.ts';
import type { Field } from '../../base/column-types/field.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { withoutWaiting } from '../../base/maybe-async.ts';
import { orInstead } from '../../base/patience.ts';
import type { IndexedRows } from './indexed-rows.ts';
import type { Ranks, RowSource } from './snapshot.ts';

const UNLOADED = new Bypass('unavailable', "the column's order could not be loaded", { passing: true });

export const unranked = ({ property }: Field) =>
  new Bypass('order', `only the database can sort by '${property}'`, { remedy: 'Sort the results in JavaScript' });

/** Text order belongs to the column's collation, so the database is asked, once per snapshot and column. */
export class ColumnRanks {
  readonly #byField = new Map<Field, MaybeAsync<Ranks>>();
  readonly #rows: IndexedRows;
  readonly #source: RowSource;

  constructor(rows: IndexedRows, source: RowSource) {
    this.#rows = rows;
    this.#source = source;
  }

  of(field: Field, transaction: object | undefined): MaybeAsync<Ranks> {
    const held = this.#byField.get(field);
    if (held && !(held instanceof Promise)) return held;
    const pending = held ?? this.#load(field);
    if (transaction) {
      // The caller holds a connection, so it waits for no other.
      withoutWaiting(pending);
      throw NOT_FRESH;
    }
    if (!held) return pending;
    return orInstead(this.#source.clock, held, () => {
      // The next caller asks anew.
      if (this.#byField.get(field) === held) this.#byField.delete(field);
      throw TOO_SLOW;
    });
  }

  #load(field: Field): Promise<Ranks> {
    const pending = this.#source.ranks(field, this.#rows).then(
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
