import type { CanonicalKey, CastResult } from '../../base/column-types/codec.ts';
import { ASK_DATABASE } from '../../base/column-types/codec.ts';
import type { KeyField } from '../../base/column-types/key-field.ts';
import { structuralKey } from '../../base/structural-key.ts';

/** One key of a table. Each has an index of its own in every snapshot. */
export interface IndexSpec {
  /** Small and unique within the table: the index's place in a snapshot. */
  readonly id: number;
  /** The key's properties; empty for a computed key. */
  readonly names: readonly string[];
  readonly fields: readonly KeyField[];
  /** Takes the place of `fields`. */
  readonly compute: ((row: object) => unknown) | undefined;
  /** Names the subset of the rows to index; absent means all. */
  readonly subset: string | undefined;
  /** A key as a caller gave it, one value per property. */
  parts(key: unknown): unknown[];
  invalidKeyError(key: unknown, expected: string): Error;
}

/** A key that a finder was given. */
export interface GivenKey {
  /** As it was typed. */
  readonly key: unknown;
  /** As column values. */
  readonly values: readonly unknown[];
}

/** A key that the database is asked about. */
export interface LookupKey {
  readonly values: readonly unknown[];
  readonly cast: CastResult;
}

/** A key that memory can compare. */
export interface ComparableKey extends LookupKey {
  readonly cast: CanonicalKey;
}

/** Names a question, so that its answer can be shared and remembered. */
export function lookupId(spec: IndexSpec, { values, cast }: LookupKey): string {
  return cast === ASK_DATABASE ? `${spec.id}?${structuralKey(values)}` : `${spec.id}=${cast as CanonicalKey}`;
}
