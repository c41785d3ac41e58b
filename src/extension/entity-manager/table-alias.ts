import { type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { MemoryJoin, Predicate, RelationPredicate, SortTerm } from '../../tables/query/predicates.ts';
import { conjunction, MATCH_ALL } from '../../tables/query/predicates.ts';
import type { IndexSpec } from '../../tables/snapshot/lookup-keys.ts';
import type { PopulateJoin } from './populate-joins.ts';
import type { RowProjection } from './projection.ts';
import type { SnapshotReader } from './snapshot-reader.ts';

/** A table as one alias of a query has it. */
export class TableAlias {
  readonly meta: EntityMetadata;
  /** Absent if its rows come from SQL. */
  readonly table: CachedTable | undefined;
  /** Set once the query has opened its tables. */
  reader!: SnapshotReader;
  /** The joins from it that hints, conditions and orders share. That of a many-to-many leads to its pivot. */
  readonly children = new Map<EntityProperty, JoinedAlias>();
  /** The collections that the condition joins. Each has an alias of its own. */
  readonly searchedCollections = new Set<EntityProperty>();

  constructor(meta: EntityMetadata, table: CachedTable | undefined) {
    this.meta = meta;
    this.table = table;
  }

  /** What its inner joins ask of a row. A table in rows mode is asked later, as that may take a query. */
  get innerJoinConditions(): Predicate[] {
    const inner = [...this.children.values()].filter((child) => child.isInner && !child.table.rowsMode);
    return inner.map((child) => child.where('some', MATCH_ALL));
  }
}

export interface JoinSpec extends Pick<MemoryJoin, 'from' | 'to' | 'reference'> {
  readonly parent: TableAlias;
  readonly prop: EntityProperty;
}

/** What a populate hint takes from a join. */
export interface PopulatedJoin {
  readonly join: PopulateJoin;
  readonly project: RowProjection;
  /** The order of a collection, or of a many-to-many's pivot rows. */
  terms: readonly SortTerm[];
}

/** A table that is joined to another. */
export class JoinedAlias extends TableAlias implements MemoryJoin {
  declare readonly table: CachedTable;
  readonly parent: TableAlias;
  readonly prop: EntityProperty;
  readonly from: IndexSpec;
  readonly to: IndexSpec;
  readonly reference: MemoryJoin['reference'];
  /** From filters and `populateWhere`. */
  readonly conditions: Predicate[] = [];
  /** A strict filter removes the owner of a row that it hides. */
  strict = false;
  populated: PopulatedJoin | undefined = undefined;

  constructor(meta: EntityMetadata, table: CachedTable, { parent, prop, from, to, reference }: JoinSpec) {
    super(meta, table);
    this.parent = parent;
    this.prop = prop;
    this.from = from;
    this.to = to;
    this.reference = reference;
  }

  get isInner(): boolean {
    return this.reference === 'required';
  }

  get target(): SnapshotReader {
    return this.reader;
  }

  /** An inner join below an outer one is nested in it, and so only empties it. A pivot's target is joined as it is. */
  get on(): Predicate {
    if (this.prop.kind === ReferenceKind.MANY_TO_MANY) return MATCH_ALL;
    return conjunction([...this.conditions, ...this.innerJoinConditions]);
  }

  /** Of a pivot: the join on to the many-to-many's target. */
  get pivotTarget(): JoinedAlias {
    return this.children.values().next().value as JoinedAlias;
  }

  where(quantifier: RelationPredicate['quantifier'], condition: Predicate): Predicate {
    return { kind: 'related', link: this, predicate: condition, quantifier };
  }
}
