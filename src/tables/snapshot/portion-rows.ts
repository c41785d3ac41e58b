import type { Key } from '../../base/column-types/codec.ts';
import { bisect } from '../../base/lists.ts';
import { andThen, type MaybeAsync } from '../../base/maybe-async.ts';
import type { Data } from '../../base/sql.ts';
import { Hits } from './hits.ts';
import { type Index, IndexedRows, type Rows } from './indexed-rows.ts';
import type { IndexSpec } from './key.ts';
import type { Positions } from './key-index.ts';

/** `indexOf`, for numbers in ascending order. */
function search(sorted: readonly number[], wanted: number): number {
  const at = bisect(sorted, [0, sorted.length], (one) => one >= wanted);
  return sorted[at] === wanted ? at : -1;
}

/** Some of a table's rows. `positions` are theirs among `all`, in ascending order. */
class Picked implements Rows {
  readonly all: IndexedRows;
  readonly positions: readonly number[];
  #data: readonly Data[] | undefined = undefined;

  constructor(all: IndexedRows, positions: readonly number[]) {
    this.all = all;
    this.positions = positions;
  }

  get data(): readonly Data[] {
    this.#data ??= this.positions.map((position) => this.all.data[position]);
    return this.#data;
  }

  build(position: number): object {
    return this.all.row(this.positions[position]);
  }

  /** The places here of those among `listed`. The shorter list is walked, so other tenants' rows add next to nothing. */
  among(listed: readonly number[]): number[] {
    const { positions } = this;
    if (listed.length < positions.length) return listed.map((one) => search(positions, one)).filter((at) => at >= 0);
    const places: number[] = [];
    for (let at = 0; at < positions.length; at++) if (search(listed, positions[at]) >= 0) places.push(at);
    return places;
  }
}

class NarrowedIndex implements Positions {
  readonly exact = true;
  readonly #whole: Positions;
  readonly #picked: Picked;

  constructor(whole: Positions, picked: Picked) {
    this.#whole = whole;
    this.#picked = picked;
  }

  get(key: Key): readonly number[] {
    return this.#picked.among(this.#whole.get(key));
  }
}

/** One tenant's rows. It has the shared rows and the indexes of the whole table, and so is little more than a list. */
export class PortionRows extends IndexedRows {
  readonly #picked: Picked;

  constructor(all: IndexedRows, positions: readonly number[]) {
    const picked = new Picked(all, positions);
    super(picked, all.codecs);
    this.#picked = picked;
    this.version = all.version;
  }

  override get size(): number {
    return this.#picked.positions.length;
  }

  override row(position: number): object {
    return this.#picked.build(position);
  }

  override subset(name: string): readonly number[] | undefined {
    const listed = this.#picked.all.subset(name);
    return listed && this.#picked.among(listed);
  }

  override index(spec: IndexSpec): Index {
    return this.indexes[spec.id] ?? this.#narrowed(spec) ?? super.index(spec);
  }

  override indexSoon(spec: IndexSpec): MaybeAsync<Index> {
    if (spec.compute || this.indexes[spec.id]) return super.indexSoon(spec);
    return andThen(this.#picked.all.indexSoon(spec), ({ keys }) =>
      keys.exact ? this.index(spec) : super.indexSoon(spec),
    );
  }

  /** A key's function is not shown other tenants' rows, and a key of theirs that cannot be compared spoils nothing. */
  #narrowed(spec: IndexSpec): Index | undefined {
    const whole = spec.compute ? undefined : this.#picked.all.index(spec);
    if (!whole?.keys.exact) return undefined;
    const keys = new NarrowedIndex(whole.keys, this.#picked);
    const index: Index = { keys, codecs: whole.codecs, found: new Hits(this.size), peeked: new Hits(this.size) };
    this.indexes[spec.id] = index;
    return index;
  }
}
