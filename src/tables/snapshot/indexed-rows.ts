import { forEachInSlices } from '../../base/clock.ts';
import { ASK_DATABASE, type CastResult, type Codec, castKey, NO_MATCH } from '../../base/column-types/codec.ts';
import type { CodecLookup } from '../../base/column-types/key-field.ts';
import { readKeyFields } from '../../base/column-types/key-field.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { type PausableWork, ROWS_PER_STEP, runInTurns, runToEnd } from '../../base/pausable-work.ts';
import type { RowData } from '../../base/sql-types.ts';
import { structuralKey } from '../../base/structural-key.ts';
import { freezeList } from '../shared-rows/shared-list.ts';
import type { HitMemos } from './hit-memo.ts';
import { HitMemo } from './hit-memo.ts';
import { KeyIndex, type PositionsByKey } from './key-index.ts';
import type { IndexSpec } from './lookup-keys.ts';
import { type ListOrBypass, PositionListCache } from './position-list-cache.ts';

/** Frozen instances of the entity's class, which all callers share. */
export type SharedRows = readonly object[];

/** The bare rows from one query. `build` makes the shared row for a position. */
export interface FetchedRows {
  readonly data: readonly RowData[];
  build(position: number): object;
}

/** The index of one key in one snapshot. */
export interface RowIndex extends HitMemos {
  readonly keys: PositionsByKey;
  readonly codecs: readonly Codec[];
  readonly found: HitMemo<Promise<object>>;
  readonly peeked: HitMemo<object>;
}

/** For each named finder with a condition, the positions of its rows in ascending order. */
type Subsets = ReadonlyMap<string, readonly number[]>;

/** With more rows than this, an index or a list is built over several turns of the event loop. */
const AT_ONCE = 5000;
const BUILD_SLICE = 250;

/** A computed key is not cast as a column is: two keys are equal if they have the same type and value. */
function computedKey(value: unknown): CastResult {
  const key = structuralKey(value);
  return typeof key === 'string' ? key : ASK_DATABASE;
}

/** Casts a key to the form that the index holds. Gives `ASK_DATABASE` if the index may be incomplete. */
export function castForIndex(spec: IndexSpec, index: RowIndex, values: readonly unknown[]): CastResult {
  if (spec.compute) {
    const cast = computedKey(values[0]);
    if (cast === ASK_DATABASE)
      throw spec.invalidKeyError(values[0], 'a string, number, Date, or an array or plain object of those');
    return cast;
  }
  const cast = castKey(index.codecs, values);
  return cast === NO_MATCH || index.keys.exact ? cast : ASK_DATABASE;
}

let nextId = 0;

/**
 * All the rows of one load, addressed by position. The rows never change. Their indexes, sorted lists and shared rows
 * are built on first use.
 */
export class IndexedRows {
  readonly id = nextId++;
  readonly indexes: (RowIndex | undefined)[] = [];
  readonly codecs: CodecLookup;
  version: string | undefined = undefined;
  readonly #source: FetchedRows;
  readonly #subsets: Subsets | undefined;
  #rows: (object | undefined)[] | undefined = undefined;
  #lists: Map<string | undefined, Promise<readonly object[]>> | undefined = undefined;
  #positionLists: PositionListCache | undefined = undefined;
  #indexing: Map<number, Promise<RowIndex>> | undefined = undefined;
  #identities: KeyIndex | undefined = undefined;

  constructor(rows: FetchedRows, codecs: CodecLookup, subsets?: Subsets) {
    this.codecs = codecs;
    this.#source = rows;
    this.#subsets = subsets;
  }

  get data(): readonly RowData[] {
    return this.#source.data;
  }

  get size(): number {
    return this.data.length;
  }

  sharedRow(position: number): object {
    this.#rows ??= new Array(this.size);
    this.#rows[position] ??= this.#source.build(position);
    return this.#rows[position];
  }

  /** The shared rows that an index lists for a key. */
  sharedRowsFor({ keys }: RowIndex, cast: CastResult): SharedRows {
    return typeof cast === 'symbol' ? [] : keys.get(cast).map((position) => this.sharedRow(position));
  }

  /** The shared rows of a named finder's subset, or of the whole table, as one frozen array. */
  sharedList(subset: string | undefined): Promise<readonly object[]> {
    this.#lists ??= new Map();
    let list = this.#lists.get(subset);
    if (!list) {
      const rows: object[] = [];
      const { count, at } = this.positions(subset);
      list = forEachInSlices(count, BUILD_SLICE, (i) => rows.push(this.sharedRow(at(i)))).then(() => freezeList(rows));
      this.#lists.set(subset, list);
      list.catch(() => this.#lists?.delete(subset));
    }
    return list;
  }

  subset(name: string): readonly number[] | undefined {
    return this.#subsets?.get(name);
  }

  /** Enumerates the positions of a subset, or of the whole table. */
  positions(subset: string | undefined): { count: number; at(i: number): number } {
    const listed = subset === undefined ? undefined : this.subset(subset);
    return listed ? { count: listed.length, at: (i) => listed[i] } : { count: this.size, at: (i) => i };
  }

  index(spec: IndexSpec): RowIndex {
    return this.indexes[spec.id] ?? runToEnd(this.#buildIndex(spec));
  }

  /** Like `index`, but builds the index of a large table without blocking the event loop. */
  indexInTurns(spec: IndexSpec): MaybeAsync<RowIndex> {
    if (this.indexes[spec.id] || this.size <= (spec.compute ? BUILD_SLICE : AT_ONCE)) return this.index(spec);
    this.#indexing ??= new Map();
    const indexing = this.#indexing;
    const building =
      indexing.get(spec.id) ?? runInTurns(this.#buildIndex(spec)).finally(() => indexing.delete(spec.id));
    indexing.set(spec.id, building);
    return building;
  }

  /** The positions of the rows with the same primary key as `data`, for a key that no codec can compare. */
  positionsByIdentity(identify: (data: RowData) => string, data: RowData): readonly number[] {
    if (!this.#identities) {
      this.#identities = new KeyIndex();
      for (const [position, row] of this.data.entries()) this.#identities.add(identify(row), position);
    }
    return this.#identities.get(identify(data));
  }

  /** The list called `name`, which `make` builds on first use. Returns a promise while it is being built. */
  positionList(name: string, make: () => PausableWork<ListOrBypass>): MaybeAsync<ListOrBypass> {
    this.#positionLists ??= new PositionListCache();
    return this.#positionLists.get(name, () => (this.size <= AT_ONCE ? runToEnd(make()) : runInTurns(make())));
  }

  *#buildIndex({ id, fields, compute, subset }: IndexSpec): PausableWork<RowIndex> {
    const { count, at } = this.positions(subset);
    const codecs = fields.map(this.codecs);
    const keys = new KeyIndex();
    for (let i = 0; i < count; i++) {
      const position = at(i);
      if (compute) {
        const key = compute(this.sharedRow(position));
        if (key != null) keys.add(computedKey(key), position);
      } else {
        keys.addValues(codecs, readKeyFields(fields, this.data[position]), position);
      }
      if (compute || i % ROWS_PER_STEP === 0) yield;
    }
    this.indexes[id] ??= { keys, codecs, found: new HitMemo(count), peeked: new HitMemo(count) };
    return this.indexes[id];
  }
}
