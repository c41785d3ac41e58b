import { structuralKey } from '../base/structural.ts';
import { ASK, NEVER } from '../keys/codec.ts';
import { valuesOf } from '../keys/field.ts';
import { isMemorable } from '../snapshot/hits.ts';
import type { Index, IndexedRows } from '../snapshot/indexed-rows.ts';
import { KeyIndex } from '../snapshot/key-index.ts';
import type { KeySpec } from '../tables/key-spec.ts';
import { castFor, only } from './lookup.ts';

const made = new WeakMap<Index, KeyedSnapshot>();

const spelling = (values: readonly unknown[]) =>
  String(structuralKey(values.map((value) => (typeof value === 'object' ? value : String(value)))));

/** The `Snapshot` of types.ts. */
export class KeyedSnapshot {
  readonly rows: readonly object[];
  readonly size: number;
  readonly version: string | undefined;
  /** By key as typed. */
  readonly #found = new Map<unknown, object>();
  #bySpelling: KeyIndex | undefined = undefined;
  readonly #contents: IndexedRows;
  readonly #spec: KeySpec;

  static async of(contents: IndexedRows, spec: KeySpec): Promise<KeyedSnapshot> {
    const index = await contents.prepare(spec);
    const rows = await contents.list(spec.subset);
    if (!made.has(index)) made.set(index, new KeyedSnapshot(contents, spec, rows));
    return made.get(index) as KeyedSnapshot;
  }

  private constructor(contents: IndexedRows, spec: KeySpec, rows: readonly object[]) {
    this.rows = rows;
    this.size = rows.length;
    this.version = contents.version;
    this.#contents = contents;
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
    const rows = this.#positions(key).map((position) => this.#contents.row(position));
    const row = only(this.#spec, key, rows) ?? undefined;
    if (row && isMemorable(key) && this.#found.size < this.size * 3) this.#found.set(key, row);
    return row;
  }

  #positions(key: unknown): readonly number[] {
    const values = this.#spec.values(key);
    const index = this.#contents.index(this.#spec);
    const cast = values ? castFor(this.#spec, index, values) : NEVER;
    if (cast === NEVER) return [];
    // There is no asking the database from here, so such a key must be spelled as the row has it.
    return cast === ASK ? this.#spellings().get(spelling(values as unknown[])) : index.keys.get(cast);
  }

  #spellings(): KeyIndex {
    if (!this.#bySpelling) {
      this.#bySpelling = new KeyIndex();
      const { count, at } = this.#contents.positions(this.#spec.subset);
      for (let i = 0; i < count; i++) {
        const data = this.#contents.data[at(i)];
        this.#bySpelling.add(spelling(valuesOf(this.#spec.fields, data)), at(i));
      }
    }
    return this.#bySpelling;
  }
}
