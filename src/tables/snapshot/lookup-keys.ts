// The forms that a key takes on its way from a caller to an index or to the database.
import type { CanonicalKey, CastResult } from '../../base/column-types/codec.ts';
import { ASK_DATABASE } from '../../base/column-types/codec.ts';
import type { KeyField } from '../../base/column-types/key-field.ts';
import { structuralKey } from '../../base/structural-key.ts';

/** What a snapshot needs to know about one of a table's keys in order to index it. */
export interface IndexSpec {
  /** The position of the key's index in a snapshot: a small number, unique within the table. */
  readonly id: number;
  /** The key's properties. Empty for a computed key. */
  readonly names: readonly string[];
  readonly fields: readonly KeyField[];
  /** The function of a computed key, which takes the place of `fields`. */
  readonly compute: ((row: object) => unknown) | undefined;
  /** The name of the subset of rows to index. Undefined means all rows. */
  readonly subset: string | undefined;
  /** Splits a key that a caller passed into one value per property. */
  parts(key: unknown): unknown[];
  invalidKeyError(key: unknown, expected: string): Error;
}

/** A key that a caller passed to a finder. */
export interface GivenKey {
  /** The key exactly as it was passed. */
  readonly key: unknown;
  /** The key as column values. */
  readonly values: readonly unknown[];
}

/** A key as column values, with the result of casting them. */
export interface LookupKey {
  readonly values: readonly unknown[];
  readonly cast: CastResult;
}

/** A key that memory can compare. */
export interface ComparableKey extends LookupKey {
  readonly cast: CanonicalKey;
}

/** A text that identifies a key, under which its query is shared and its answer is cached. */
export function lookupId(spec: IndexSpec, { values, cast }: LookupKey): string {
  return cast === ASK_DATABASE ? `${spec.id}?${structuralKey(values)}` : `${spec.id}=${cast as CanonicalKey}`;
}
