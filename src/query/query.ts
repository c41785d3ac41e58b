// A query as this folder evaluates it. Whoever makes one has already turned the ORM's terms into these.
import type { MaybeAsync } from '../base/maybe-async.ts';
import type { Data } from '../base/sql.ts';
import type { Codecs, Field } from '../keys/field.ts';
import type { IndexSpec, Wanted } from '../snapshot/key.ts';
import type { OnMiss, Ranks } from '../snapshot/snapshot.ts';

/** The columns of `spec` equal one of `keys`; without keys, they are null. A condition is clauses that all hold. */
export interface Clause {
  readonly spec: IndexSpec;
  readonly keys: readonly (readonly unknown[])[] | null;
}

/** One step of an order. */
export interface Term {
  readonly field: Field;
  readonly descending: boolean;
  readonly nullsLast: boolean;
}

export interface Window {
  readonly limit?: number | undefined;
  readonly offset?: number | undefined;
}

/** The rows that a query runs over. The methods are those of `Snapshot`, for one caller. */
export interface QueriedRows {
  readonly codecs: Codecs;
  /** Absent if they can only be had by a unique key. */
  readonly all: readonly Data[] | undefined;
  readonly keys: {
    /** The property lists on which no two rows agree. */
    readonly unique: readonly (readonly string[])[];
    forColumns(names: readonly string[]): IndexSpec;
  };
  canIndex(spec: IndexSpec): boolean;
  byKeys(spec: IndexSpec, wanted: readonly Wanted[], onMiss: OnMiss): MaybeAsync<Data[][]>;
  merge(spec: IndexSpec, wanted: readonly Wanted[], found: readonly Data[][]): Data[];
  ranks(field: Field): MaybeAsync<Ranks>;
}
