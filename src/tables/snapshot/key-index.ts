import {
  ASK_DATABASE,
  type CanonicalKey,
  type CastResult,
  type Codec,
  castKey,
} from '../../base/column-types/codec.ts';

const NONE: readonly number[] = [];

/** Gives the positions of the rows with a key, in ascending order. */
export interface PositionsByKey {
  /** False if memory could not compare some row's key, so that any answer may be incomplete. */
  readonly exact: boolean;
  get(key: CanonicalKey): readonly number[];
}

/** A hash index from the keys of rows to their positions. */
export class KeyIndex implements PositionsByKey {
  exact = true;
  /** A single position is stored without an array, which halves the size of a unique index. */
  readonly #positions = new Map<CanonicalKey, number | number[]>();

  add(key: CastResult, position: number): void {
    if (typeof key === 'symbol') {
      this.exact = false;
      return;
    }
    const held = this.#positions.get(key);
    if (held === undefined) this.#positions.set(key, position);
    else if (typeof held === 'number') this.#positions.set(key, [held, position]);
    else held.push(position);
  }

  /**
   * Indexes a row by its column values. NULL equals nothing, so it is skipped. `undefined` is a column that was not
   * read.
   */
  addValues(codecs: readonly Codec[], values: readonly unknown[], position: number): void {
    if (!values.includes(null)) this.add(values.includes(undefined) ? ASK_DATABASE : castKey(codecs, values), position);
  }

  get(key: CanonicalKey): readonly number[] {
    const held = this.#positions.get(key);
    return typeof held === 'number' ? [held] : (held ?? NONE);
  }
}
