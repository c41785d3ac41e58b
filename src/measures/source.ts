import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import type { SqlFragment } from '../base/sql-fragment.ts';
import type { EntityInstance } from '../mikro-orm/entity.ts';
import type { StatementRunner } from '../mikro-orm/statement-runner.ts';
import type { Measure } from './measure.ts';
import type { OwnerKey, OwnerKeys } from './owner-keys.ts';
import type { MeasureValues } from './values.ts';

/** A measure in a query of its owners. */
export interface MeasureSql {
  /** To compare and sort by. Null where there are no rows, but for a count or a sum. */
  readonly value: SqlFragment;
  /** Whether there are rows. */
  readonly present: SqlFragment;
  /** To select, for `Values`. */
  readonly cells: readonly SqlFragment[];
}

export interface MeasureJoins {
  readonly measures: ReadonlyMap<Measure, MeasureSql>;
  /** The joins that they need, given the owners' key columns, and a list or a query of the keys that matter. */
  joins(key: readonly SqlFragment[], among: SqlFragment | undefined): SqlFragment;
}

/** Where one entity's measures get their values, in one ORM. The reading side knows no more of it. */
export interface MeasureSource {
  readonly owners: OwnerKeys;
  readonly measures: ReadonlyMap<string, Measure>;
  /** The entities whose pending changes can alter a value. */
  readonly entities: readonly EntityMetadata[];
  /** The values of each of `keys`, which all differ. */
  read(reading: StatementRunner, keys: readonly OwnerKey[], measures: readonly Measure[]): Promise<MeasureValues[]>;
  /** `alias` is that of the owners' table. */
  attach(reading: StatementRunner, measures: readonly Measure[], alias: string): Promise<MeasureJoins>;
  /** Sets a value whose property is a stored one. Returns false for any other. */
  assign?(em: EntityManager, entity: EntityInstance, name: string, value: unknown): boolean;
}
