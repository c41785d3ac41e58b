import { ASK, NEVER } from '../base/column-types/codec.ts';
import { valuesOf } from '../base/column-types/field.ts';
import { structuralKey } from '../base/structural.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { isMemorable } from '../tables/snapshot/hits.ts';
import type { Index, IndexedRows } from '../tables/snapshot/indexed-rows.ts';
import { castFor } from '../tables/snapshot/indexed-rows.ts';
import { KeyIndex } from '../tables/snapshot/key-index.ts';

const made = new WeakMap<Index, KeyedSnapshot>();

const spelling = (values: readonly unknown[]) =>
  String(structuralKey(values.map((value) => (typeof value === 'object' ? value : String(value)))));

/** A table's rows as one finder's key finds them: the `Snapshot` of types.ts. */
export class KeyedSnapshot {
  readonly rows: readonly object[];
  readonly size: number;
  readonly version: string | undefined;
  /** By key as typed. */
  readonly #found = new Map<unknown, object>();
  #bySpelling: KeyIndex | undefined = undefined;
  readonly #all: IndexedRows;
  readonly #spec: KeySpec;

  static async of(all: IndexedRows, spec: KeySpec): Promise<KeyedSnapshot> {
    const index = await all.indexSoon(spec);
    const rows = await all.list(spec.subset);
    if (!made.has(index)) made.set(index, new KeyedSnapshot(all, spec, rows));
    return made.get(index) as KeyedSnapshot;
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
    const rows = this.#positions(key).map((position) => this.#all.row(position));
    const row = this.#spec.only(key, rows);
    if (row && isMemorable(key) && this.#found.size < this.size * 3) this.#found.set(key, row);
    return row;
  }

  #positions(key: unknown): readonly number[] {
    const values = this.#spec.values(key);
    const index = this.#all.index(this.#spec);
    const cast = values ? castFor(this.#spec, index, values) : NEVER;
    if (cast === NEVER) return [];
    // There is no asking the database from here, so such a key must be spelled as the row has it.
    return cast === ASK ? this.#spellings().get(spelling(values as unknown[])) : index.keys.get(cast);
  }

  #spellings(): KeyIndex {
    if (!this.#bySpelling) {
      this.#bySpelling = new KeyIndex();
      const { count, at } = this.#all.positions(this.#spec.subset);
      for (let i = 0; i < count; i++) {
        const data = this.#all.data[at(i)];
        this.#bySpelling.add(spelling(valuesOf(this.#spec.fields, data)), at(i));
      }
    }
    return this.#bySpelling;
  }
}
