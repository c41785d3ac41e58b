import { ASK_DATABASE, type CanonicalKey, type Codec, castKey } from '../../base/column-types/codec.ts';
import { type KeyField, readKeyFields } from '../../base/column-types/key-field.ts';
import type { RowData } from '../../base/sql-types.ts';

/** Finds the cached results that hold a row, by one of the row's keys, whichever keys the results were asked for by. */
export class RowHolders<Result extends { readonly data: readonly RowData[] }> {
  readonly #byKey = new Map<CanonicalKey, Result[]>();
  /** The results with a row whose key memory cannot compare, which any write may be to. */
  readonly #unsure = new Set<Result>();
  readonly #fields: readonly KeyField[];
  readonly #codecs: readonly Codec[];

  constructor(fields: readonly KeyField[], codecs: readonly Codec[]) {
    this.#fields = fields;
    this.#codecs = codecs;
  }

  add(result: Result): void {
    for (const key of this.#keysIn(result)) {
      if (typeof key === 'symbol') this.#unsure.add(result);
      else this.#byKey.set(key, this.#byKey.get(key)?.concat(result) ?? [result]);
    }
  }

  delete(result: Result): void {
    this.#unsure.delete(result);
    for (const key of this.#keysIn(result)) {
      if (typeof key === 'symbol') continue;
      const others = this.#byKey.get(key)?.filter((other) => other !== result);
      if (others?.length) this.#byKey.set(key, others);
      else this.#byKey.delete(key);
    }
  }

  has(key: CanonicalKey): boolean {
    return this.#byKey.has(key);
  }

  /** The results that may hold a row with one of these keys. */
  of(keys: readonly CanonicalKey[]): Result[] {
    return [...this.#unsure, ...keys.flatMap((key) => this.#byKey.get(key) ?? [])];
  }

  /** A row with a null in its key is left out, as SQL's `=` never finds it. */
  #keysIn({ data }: Result) {
    return data.flatMap((row) => {
      const values = readKeyFields(this.#fields, row);
      if (values.includes(null)) return [];
      return values.includes(undefined) ? ASK_DATABASE : castKey(this.#codecs, values);
    });
  }
}
