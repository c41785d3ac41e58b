import type { CanonicalKey } from '../../base/column-types/codec.ts';
import { bisect } from '../../base/lists.ts';
import { andThen, type MaybeAsync } from '../../base/maybe-async.ts';
import type { RowData } from '../../base/sql-types.ts';
import { HitMemo } from './hit-memo.ts';
import { type FetchedRows, IndexedRows, type RowIndex } from './indexed-rows.ts';
import type { PositionsByKey } from './key-index.ts';
import type { IndexSpec } from './lookup-keys.ts';

/** Like `indexOf`, but by binary search in ascending numbers. */
function search(sorted: readonly number[], wanted: number): number {
  const at = bisect(sorted, [0, sorted.length], (one) => one >= wanted);
  return sorted[at] === wanted ? at : -1;
}

/** Some of a table's rows. `positions` lists where they are in `all`, in ascending order. */
class PickedRows implements FetchedRows {
  readonly all: IndexedRows;
  readonly positions: readonly number[];
  #data: readonly RowData[] | undefined = undefined;

  constructor(all: IndexedRows, positions: readonly number[]) {
    this.all = all;
    this.positions = positions;
  }

  get data(): readonly RowData[] {
    this.#data ??= this.positions.map((position) => this.all.data[position]);
    return this.#data;
  }

  build(position: number): object {
    return this.all.sharedRow(this.positions[position]);
  }

  /**
   * Translates positions in `all` to positions here, and drops those that are not picked. It walks the shorter list, so
   * other tenants' rows cost almost nothing.
   */
  among(listed: readonly number[]): number[] {
    const { positions } = this;
    if (listed.length < positions.length) return listed.map((one) => search(positions, one)).filter((at) => at >= 0);
    const places: number[] = [];
    for (let at = 0; at < positions.length; at++) if (search(listed, positions[at]) >= 0) places.push(at);
    return places;
  }
}

/** An index of the whole table, narrowed at each lookup to the picked rows. */
class NarrowedIndex implements PositionsByKey {
  readonly exact = true;
  readonly #whole: PositionsByKey;
  readonly #picked: PickedRows;

  constructor(whole: PositionsByKey, picked: PickedRows) {
    this.#whole = whole;
    this.#picked = picked;
  }

  get(key: CanonicalKey): readonly number[] {
    return this.#picked.among(this.#whole.get(key));
  }
}

/** One tenant's rows. It borrows the whole table's shared rows and indexes, so it costs little more than a list. */
export class TenantViewRows extends IndexedRows {
  readonly #picked: PickedRows;

  constructor(all: IndexedRows, positions: readonly number[]) {
    const picked = new PickedRows(all, positions);
    super(picked, all.codecs);
    this.#picked = picked;
    this.version = all.version;
  }

  override get size(): number {
    return this.#picked.positions.length;
  }

  override sharedRow(position: number): object {
    return this.#picked.build(position);
  }

  override subset(name: string): readonly number[] | undefined {
    const listed = this.#picked.all.subset(name);
    return listed && this.#picked.among(listed);
  }

  override index(spec: IndexSpec): RowIndex {
    return this.indexes[spec.id] ?? this.#narrowed(spec) ?? super.index(spec);
  }

  override indexInTurns(spec: IndexSpec): MaybeAsync<RowIndex> {
    if (spec.compute || this.indexes[spec.id]) return super.indexInTurns(spec);
    return andThen(this.#picked.all.indexInTurns(spec), ({ keys }) =>
      keys.exact ? this.index(spec) : super.indexInTurns(spec),
    );
  }

  /**
   * Borrows the whole table's index. Undefined if the tenant needs its own: a computed key's function must not see
   * other tenants' rows, and another tenant's incomparable key must not make this index inexact.
   */
  #narrowed(spec: IndexSpec): RowIndex | undefined {
    const whole = spec.compute ? undefined : this.#picked.all.index(spec);
    if (!whole?.keys.exact) return undefined;
    const keys = new NarrowedIndex(whole.keys, this.#picked);
    const index: RowIndex = {
      keys,
      codecs: whole.codecs,
      found: new HitMemo(this.size),
      peeked: new HitMemo(this.size),
    };
    this.indexes[spec.id] = index;
    return index;
  }
}
