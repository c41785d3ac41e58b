import { ASK_DATABASE, NO_MATCH } from '../base/column-types/codec.ts';
import { readKeyFields } from '../base/column-types/key-field.ts';
import { getOrInsert } from '../base/maps.ts';
import { structuralKey } from '../base/structural-key.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { isMemoizableKey } from '../tables/snapshot/hit-memo.ts';
import type { IndexedRows, RowIndex } from '../tables/snapshot/indexed-rows.ts';
import { castForIndex } from '../tables/snapshot/indexed-rows.ts';
import { KeyIndex } from '../tables/snapshot/key-index.ts';

const snapshotsByIndex = new WeakMap<RowIndex, KeyedSnapshot>();

/** Identifies a key that only the database could compare, by how it is written. */
export const spellingOf = (values: readonly unknown[]) =>
  String(structuralKey(values.map((value) => (typeof value === 'object' ? value : String(value)))));

/** Implements the public `Snapshot`: synchronous lookups by one finder's key in one version of a table. */
export class KeyedSnapshot {
  readonly rows: readonly object[];
  readonly size: number;
  readonly version: string | undefined;
  /** Rows found before, by the key exactly as the caller passed it, so that a repeated lookup skips the cast. */
  readonly #found = new Map<unknown, object>();
  #bySpelling: KeyIndex | undefined = undefined;
  readonly #all: IndexedRows;
  readonly #spec: KeySpec;

  static async of(all: IndexedRows, spec: KeySpec): Promise<KeyedSnapshot> {
    const index = await all.indexInTurns(spec);
    const rows = await all.sharedList(spec.subset);
    return getOrInsert(snapshotsByIndex, index, () => new KeyedSnapshot(all, spec, rows));
  }

  private constructor(all: IndexedRows, spec: KeySpec, rows: readonly object[]) {
    this.rows = rows;
    this.size = rows.length;
    this.version = all.version;
    this.#all = all;
    this.#spec = spec;
    Object.freeze(this);
  }

  get(key: unknown): object | undefined {
    return this.#found.get(key) ?? this.#get(key);
  }

  has(key: unknown): boolean {
    return this.#found.has(key) || this.#positions(key).length > 0;
  }

  #get(key: unknown): object | undefined {
    const rows = this.#positions(key).map((position) => this.#all.sharedRow(position));
    const row = this.#spec.singleRow(key, rows);
    if (row && isMemoizableKey(key) && this.#found.size < this.size * 3) this.#found.set(key, row);
    return row;
  }

  #positions(key: unknown): readonly number[] {
    const values = this.#spec.toColumnValues(key);
    const index = this.#all.index(this.#spec);
    const cast = values ? castForIndex(this.#spec, index, values) : NO_MATCH;
    if (cast === NO_MATCH) return [];
    // Only the database could compare this key, and `get` cannot wait. So it must be spelled exactly as in the row.
    return cast === ASK_DATABASE ? this.#spellings().get(spellingOf(values as unknown[])) : index.keys.get(cast);
  }

  #spellings(): KeyIndex {
    if (!this.#bySpelling) {
      this.#bySpelling = new KeyIndex();
      const { count, at } = this.#all.positions(this.#spec.subset);
      for (let i = 0; i < count; i++) {
        const data = this.#all.data[at(i)];
        this.#bySpelling.add(spellingOf(readKeyFields(this.#spec.fields, data)), at(i));
      }
    }
    return this.#bySpelling;
  }
}
