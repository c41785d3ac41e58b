import { inSlices } from '../../base/clock.ts';
import { ASK, type Cast, type Codec, castKey, NEVER } from '../../base/column-types/codec.ts';
import type { Codecs } from '../../base/column-types/field.ts';
import { valuesOf } from '../../base/column-types/field.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import type { Data } from '../../base/sql.ts';
import { structuralKey } from '../../base/structural.ts';
import { finish, inTurns, STRIDE, type Work } from '../../base/work.ts';
import type { Repeats } from './hits.ts';
import { Hits } from './hits.ts';
import { type Kept, KeptLists } from './kept-lists.ts';
import type { IndexSpec } from './key.ts';
import { KeyIndex, type Positions } from './key-index.ts';

/** Instances of the entity's class, which every caller shares. */
export type SharedRows = readonly object[];

/** Rows from one query. `build` makes the shared row for a position. */
export interface Rows {
  readonly data: readonly Data[];
  build(position: number): object;
}

export interface Index extends Repeats {
  readonly keys: Positions;
  readonly codecs: readonly Codec[];
  readonly found: Hits<Promise<object>>;
  readonly peeked: Hits<object>;
}

/** The positions of each named finder's rows, in ascending order. */
type Subsets = ReadonlyMap<string, readonly number[]>;

/** For more rows than this, an index or a list is built over several turns of the event loop. */
const AT_ONCE = 5000;
const BUILD_SLICE = 250;

/** A computed key is not cast: equal means the same type and value. */
function computedKey(value: unknown): Cast {
  const key = structuralKey(value);
  return typeof key === 'string' ? key : ASK;
}

/** The key as this index would hold it, or ASK if the index cannot be trusted to be complete. */
export function castFor(spec: IndexSpec, index: Index, values: readonly unknown[]): Cast {
  if (spec.compute) {
    const cast = computedKey(values[0]);
    if (cast === ASK) throw spec.invalid(values[0], 'a string, number, Date, or an array or plain object of those');
    return cast;
  }
  const cast = castKey(index.codecs, values);
  return cast === NEVER || index.keys.exact ? cast : ASK;
}

/** All the rows of one read of a table. They never change; indexes and shared rows are built when first needed. */
export class IndexedRows {
  readonly indexes: (Index | undefined)[] = [];
  readonly codecs: Codecs;
  version: string | undefined = undefined;
  readonly #source: Rows;
  readonly #subsets: Subsets | undefined;
  #rows: (object | undefined)[] | undefined = undefined;
  #lists: Map<string | undefined, Promise<readonly object[]>> | undefined = undefined;
  #kept: KeptLists | undefined = undefined;
  #indexing: Map<number, Promise<Index>> | undefined = undefined;
  #identities: KeyIndex | undefined = undefined;

  constructor(rows: Rows, codecs: Codecs, subsets?: Subsets) {
    this.codecs = codecs;
    this.#source = rows;
    this.#subsets = subsets;
  }

  get data(): readonly Data[] {
    return this.#source.data;
  }

  get size(): number {
    return this.data.length;
  }

  row(position: number): object {
    this.#rows ??= new Array(this.size);
    this.#rows[position] ??= this.#source.build(position);
    return this.#rows[position];
  }

  /** The shared rows that an index lists for a key. */
  rowsFor({ keys }: Index, cast: Cast): SharedRows {
    return typeof cast === 'symbol' ? [] : keys.get(cast).map((position) => this.row(position));
  }

  /** Every row of a subset, or of the table. */
  list(subset: string | undefined): Promise<readonly object[]> {
    this.#lists ??= new Map();
    let list = this.#lists.get(subset);
    if (!list) {
      const rows: object[] = [];
      const { count, at } = this.positions(subset);
      list = inSlices(count, BUILD_SLICE, (i) => rows.push(this.row(at(i)))).then(() => Object.freeze(rows));
      this.#lists.set(subset, list);
      list.catch(() => this.#lists?.delete(subset));
    }
    return list;
  }

  subset(name: string): readonly number[] | undefined {
    return this.#subsets?.get(name);
  }

  positions(subset: string | undefined): { count: number; at(i: number): number } {
    const listed = subset === undefined ? undefined : this.subset(subset);
    return listed ? { count: listed.length, at: (i) => listed[i] } : { count: this.size, at: (i) => i };
  }

  index(spec: IndexSpec): Index {
    return this.indexes[spec.id] ?? finish(this.#indexed(spec));
  }

  /** As `index`, without blocking the event loop on a large table. */
  indexSoon(spec: IndexSpec): MaybeAsync<Index> {
    if (this.indexes[spec.id] || this.size <= (spec.compute ? BUILD_SLICE : AT_ONCE)) return this.index(spec);
    this.#indexing ??= new Map();
    const indexing = this.#indexing;
    const building = indexing.get(spec.id) ?? inTurns(this.#indexed(spec)).finally(() => indexing.delete(spec.id));
    indexing.set(spec.id, building);
    return building;
  }

  /** The positions of the rows with the primary key of `data`, for a key that only `identify` can compare. */
  identified(identify: (data: Data) => string, data: Data): readonly number[] {
    if (!this.#identities) {
      this.#identities = new KeyIndex();
      for (const [position, row] of this.data.entries()) this.#identities.add(identify(row), position);
    }
    return this.#identities.get(identify(data));
  }

  /** A list that is made once. A promise while that is under way. */
  keep(name: string, make: () => Work<Kept>): MaybeAsync<Kept> {
    this.#kept ??= new KeptLists();
    return this.#kept.get(name, () => (this.size <= AT_ONCE ? finish(make()) : inTurns(make())));
  }

  *#indexed({ id, fields, compute, subset }: IndexSpec): Work<Index> {
    const { count, at } = this.positions(subset);
    const codecs = fields.map(this.codecs);
    const keys = new KeyIndex();
    for (let i = 0; i < count; i++) {
      const position = at(i);
      if (compute) {
        const key = compute(this.row(position));
        if (key != null) keys.add(computedKey(key), position);
      } else {
        keys.addValues(codecs, valuesOf(fields, this.data[position]), position);
      }
      if (compute || i % STRIDE === 0) yield;
    }
    this.indexes[id] ??= { keys, codecs, found: new Hits(count), peeked: new Hits(count) };
    return this.indexes[id];
  }
}
