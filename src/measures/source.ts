import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import type { SqlFragment } from '../base/sql-fragment.ts';
import type { EntityInstance } from '../mikro-orm/entity.ts';
import type { StatementRunner } from '../mikro-orm/statement-runner.ts';
import type { Measure } from './measure.ts';
import type { OwnerKey, OwnerKeys } from './owner-keys.ts';
import type { MeasureValues } from './values.ts';

/** The SQL expressions for one measure, inside a query of its owners. */
export interface MeasureSql {
  /** The value to compare and sort by. For an owner with no rows it is null, or 0 for a count or a sum. */
  readonly value: SqlFragment;
  /** A test of whether the owner has any rows, by which the measure's `default` is applied. */
  readonly present: SqlFragment;
  /** The expressions to select, whose results `MeasureValues` takes. */
  readonly cells: readonly SqlFragment[];
}

/** What a query of owners must include in order to use their measures. */
export interface MeasureJoins {
  readonly measures: ReadonlyMap<Measure, MeasureSql>;
  /**
   * Writes the joins that the measures need. `key` is the owners' key columns, and `among` is a list or a query of the
   * only keys that need values.
   */
  joins(key: readonly SqlFragment[], among: SqlFragment | undefined): SqlFragment;
}

/**
 * Supplies the values of one entity's measures in one ORM. Aggregates compute them, and counters read stored ones. The
 * code that reads and searches by measures knows both only through this interface.
 */
export interface MeasureSource {
  readonly owners: OwnerKeys;
  readonly measures: ReadonlyMap<string, Measure>;
  /** The entities whose unflushed changes can alter a value. */
  readonly entities: readonly EntityMetadata[];
  /** Reads the values of each of `keys`, in order. No key may be given twice. */
  read(runner: StatementRunner, keys: readonly OwnerKey[], measures: readonly Measure[]): Promise<MeasureValues[]>;
  /** Prepares the measures for a query of the owners, in which their table has `alias`. */
  attach(runner: StatementRunner, measures: readonly Measure[], alias: string): Promise<MeasureJoins>;
  /** Sets a value on an entity if its property is a stored one. Otherwise it returns false, and the reader sets it. */
  assign?(em: EntityManager, entity: EntityInstance, name: string, value: unknown): boolean;
}
