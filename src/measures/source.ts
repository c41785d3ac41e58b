import type { EntityManager, EntityMetadata } from '@mikro-orm/core';
import type { Sql } from '../base/sql-text.ts';
import type { Entity } from '../mikro-orm/entity.ts';
import type { Reading } from '../mikro-orm/reading.ts';
import type { Measure } from './measure.ts';
import type { OwnerKey, Owners } from './owners.ts';
import type { Values } from './values.ts';

/** A measure in a query of its owners. */
export interface Attached {
  /** To compare and sort by. Null where there are no rows, but for a count or a sum. */
  readonly value: Sql;
  /** Whether there are rows. */
  readonly present: Sql;
  /** To select, for `Values`. */
  readonly cells: readonly Sql[];
}

export interface Attachment {
  readonly measures: ReadonlyMap<Measure, Attached>;
  /** The joins that they need, given the owners' key columns, and a list or a query of the keys that matter. */
  joins(key: readonly Sql[], among: Sql | undefined): Sql;
}

/** Where one entity's measures get their values, in one ORM. The reading side knows no more of it. */
export interface Source {
  readonly owners: Owners;
  readonly measures: ReadonlyMap<string, Measure>;
  /** The entities whose pending changes can alter a value. */
  readonly entities: readonly EntityMetadata[];
  /** The values of each of `keys`, which all differ. */
  read(reading: Reading, keys: readonly OwnerKey[], measures: readonly Measure[]): Promise<Values[]>;
  /** `alias` is that of the owners' table. */
  attach(reading: Reading, measures: readonly Measure[], alias: string): Promise<Attachment>;
  /** Sets a value whose property is a stored one. Returns false for any other. */
  assign?(em: EntityManager, entity: Entity, name: string, value: unknown): boolean;
}
