import type { Cast, Key } from '../../base/column-types/codec.ts';
import { ASK } from '../../base/column-types/codec.ts';
import type { Field } from '../../base/column-types/field.ts';
import { structuralKey } from '../../base/structural.ts';

/** One key of a table. Each has an index of its own in every snapshot. */
export interface IndexSpec {
  /** Small and unique within the table: the index's place in a snapshot. */
  readonly id: number;
  /** The key's properties; empty for a computed key. */
  readonly names: readonly string[];
  readonly fields: readonly Field[];
  /** Takes the place of `fields`. */
  readonly compute: ((row: object) => unknown) | undefined;
  /** Names the subset of the rows to index; absent means all. */
  readonly subset: string | undefined;
  /** A key as a caller gave it, one value per property. */
  parts(key: unknown): unknown[];
  invalid(key: unknown, expected: string): Error;
}

/** A key that a finder was given. */
export interface Sought {
  /** As it was typed. */
  readonly key: unknown;
  /** As column values. */
  readonly values: readonly unknown[];
}

/** A key that the database is asked about. */
export interface Question {
  readonly values: readonly unknown[];
  readonly cast: Cast;
}

/** A key that memory can compare. */
export interface Wanted extends Question {
  readonly cast: Key;
}

/** Names a question, so that its answer can be shared and remembered. */
export function answerId(spec: IndexSpec, { values, cast }: Question): string {
  return cast === ASK ? `${spec.id}?${structuralKey(values)}` : `${spec.id}=${cast as Key}`;
}
