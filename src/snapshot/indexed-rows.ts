import { inSlices } from '../base/clock.ts';
import type { Data } from '../base/sql.ts';
import { structuralKey } from '../base/structural.ts';
import { ASK, type Cast, type Codec } from '../keys/codec.ts';
import type { Codecs, Field } from '../keys/field.ts';
import { valuesOf } from '../keys/field.ts';
import { Answers } from './answers.ts';
import { Hits } from './hits.ts';
import { KeyIndex } from './key-index.ts';

/** Rows from one query. `build` makes the shared row for a position. */
export interface Rows {
  readonly data: readonly Data[];
  build(position: number): object;
}

export interface IndexSpec {
  /** Small and unique within the table: the index's place in `IndexedRows.indexes`. */
  readonly id: number;
  readonly fields: readonly Field[];
  /** Takes the place of `fields`. */
  readonly compute: ((row: object) => unknown) | undefined;
  /** Names the entry of `subsets` that lists the rows to index; absent means all. */
  readonly subset: string | undefined;
}

export interface Index {
  readonly keys: KeyIndex;
  readonly codecs: readonly Codec[];
  /** What `find` returned for a key. It returns the same promise again, so a hit allocates nothing. */
  readonly found: Hits<Promise<object>>;
  readonly peeked: Hits<object>;
}

const INDEX_SLICE = 5000;
const BUILD_SLICE = 250;

/** A computed key is not cast: equal means the same type and value. */
export function computedKey(value: unknown): Cast {
  const key = structuralKey(value);
  return typeof key === 'string' ? key : ASK;
}

/** A table at one version. Its rows never change; indexes and shared rows are built when first needed. */
export class IndexedRows {
  readonly indexes: (Index | undefined)[] = [];
  readonly data: readonly Data[];
  readonly codecs: Codecs;
  version: string | undefined = undefined;
  readonly #source: Rows;
  readonly #subsets: ReadonlyMap<string, readonly number[]>;
  readonly #rows: (object | undefined)[];
  readonly #lists = new Map<string | undefined, Promise<readonly object[]>>();
  #answers: Answers | undefined = undefined;

  constructor(rows: Rows, codecs: Codecs, subsets: ReadonlyMap<string, readonly number[]> = new Map()) {
    this.data = rows.data;
    this.codecs = codecs;
    this.#source = rows;
    this.#subsets = subsets;
    this.#rows = new Array(rows.data.length);
  }

  get size(): number {
    return this.data.length;
  }

  get answers(): Answers {
    this.#answers ??= new Answers();
    return this.#answers;
  }

  /** Queries under way keep the old object, so their answers are forgotten too. */
  forgetAnswers(): void {
    this.#answers = undefined;
  }

  row(position: number): object {
    this.#rows[position] ??= this.#source.build(position);
    return this.#rows[position];
  }

  /** Every row of a subset, or of the table. */
  list(subset: string | undefined): Promise<readonly object[]> {
    let list = this.#lists.get(subset);
    if (!list) {
      const rows: object[] = [];
      const { count, at } = this.positions(subset);
      list = inSlices(count, BUILD_SLICE, (i) => rows.push(this.row(at(i)))).then(() => Object.freeze(rows));
      this.#lists.set(subset, list);
      list.catch(() => this.#lists.delete(subset));
    }
    return list;
  }

  positions(subset: string | undefined): { count: number; at(i: number): number } {
    const listed = subset === undefined ? undefined : this.#subsets.get(subset);
    return listed ? { count: listed.length, at: (i) => listed[i] } : { count: this.data.length, at: (i) => i };
  }

  index(spec: IndexSpec): Index {
    const held = this.indexes[spec.id];
    if (held) return held;
    const { index, count, add } = this.#begin(spec);
    for (let i = 0; i < count; i++) add(i);
    this.indexes[spec.id] = index;
    return index;
  }

  /** The one row whose column equals `value` as an SQL literal, if memory can be sure of that. */
  only(spec: IndexSpec, value: unknown): Data | undefined {
    const { keys, codecs } = this.index(spec);
    const cast = codecs[0].cast(value);
    if (!keys.exact || typeof cast === 'symbol' || !codecs[0].literal(value)) return undefined;
    const positions = keys.get(cast);
    return positions.length === 1 ? this.data[positions[0]] : undefined;
  }

  /** As `index`, without blocking the event loop on a large table. */
  async prepare(spec: IndexSpec): Promise<Index> {
    if (!this.indexes[spec.id]) {
      const { index, count, add } = this.#begin(spec);
      await inSlices(count, spec.compute ? BUILD_SLICE : INDEX_SLICE, add);
      this.indexes[spec.id] ??= index;
    }
    return this.index(spec);
  }

  #begin({ fields, compute, subset }: IndexSpec) {
    const { count, at } = this.positions(subset);
    const codecs = fields.map(this.codecs);
    const index: Index = { keys: new KeyIndex(), codecs, found: new Hits(count), peeked: new Hits(count) };
    const add = (i: number) => {
      const position = at(i);
      if (compute) {
        const key = compute(this.row(position));
        if (key != null) index.keys.add(computedKey(key), position);
      } else {
        const values = valuesOf(fields, this.data[position]);
        index.keys.addValues(index.codecs, values, position);
      }
    };
    return { index, count, add };
  }
}
