import { type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { MemoryJoin, Predicate, RelationPredicate, SortTerm } from '../../tables/query/predicates.ts';
import { conjunction, MATCH_ALL } from '../../tables/query/predicates.ts';
import type { IndexSpec } from '../../tables/snapshot/lookup-keys.ts';
import type { PopulateJoin } from './populate-joins.ts';
import type { RowProjection } from './projection.ts';
import type { SnapshotReader } from './snapshot-reader.ts';

/** One table alias in a query: a node of the `JoinTree`. */
export class TableAlias {
  readonly meta: EntityMetadata;
  /** Undefined if this alias's rows come from SQL. */
  readonly table: CachedTable | undefined;
  /** Set by `JoinTree.open`. */
  reader!: SnapshotReader;
  /** The joins from this alias that hints, conditions and orders share. A many-to-many's join leads to its pivot. */
  readonly children = new Map<EntityProperty, JoinedAlias>();
  /** The collections that the read's condition joins. Each gets a separate alias, which is not in `children`. */
  readonly searchedCollections = new Set<EntityProperty>();

  constructor(meta: EntityMetadata, table: CachedTable | undefined) {
    this.meta = meta;
    this.table = table;
  }

  /** The conditions that inner joins put on this alias's rows. Tables in rows mode are left to `applyDeferredJoins`. */
  get innerJoinConditions(): Predicate[] {
    const inner = [...this.children.values()].filter((child) => child.isInner && !child.table.rowsMode);
    return inner.map((child) => child.where('some', MATCH_ALL));
  }
}

interface JoinSpec extends Pick<MemoryJoin, 'from' | 'to' | 'reference'> {
  readonly parent: TableAlias;
  readonly prop: EntityProperty;
}

/** How a join supplies the rows for a populate hint. */
export interface PopulatedJoin {
  readonly join: PopulateJoin;
  readonly project: RowProjection;
  /** The order of a collection's rows, or of a many-to-many's pivot rows. */
  terms: readonly SortTerm[];
}

/** An alias for a cached table that is joined to a parent alias. */
export class JoinedAlias extends TableAlias implements MemoryJoin {
  declare readonly table: CachedTable;
  readonly parent: TableAlias;
  readonly prop: EntityProperty;
  readonly from: IndexSpec;
  readonly to: IndexSpec;
  readonly reference: MemoryJoin['reference'];
  /** The conditions that filters and `populateWhere` put on the join. */
  readonly conditions: Predicate[] = [];
  /** Whether a strict filter applies, which also removes the owner of each row that it hides. */
  strict = false;
  /** Whether a row that several owners share was given in full only once, and then by its key. */
  shortened = false;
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

  /**
   * The join's condition, apart from its keys. It includes the inner joins below, since those are nested and only empty
   * this join. A pivot has no condition, as its target's join is tested separately.
   */
  get on(): Predicate {
    if (this.prop.kind === ReferenceKind.MANY_TO_MANY) return MATCH_ALL;
    return conjunction([...this.conditions, ...this.innerJoinConditions]);
  }

  /** For a pivot table's alias, the join to the many-to-many's target. */
  get pivotTarget(): JoinedAlias {
    return this.children.values().next().value as JoinedAlias;
  }

  /** A predicate on the parent's rows, by how many of their joined rows meet `condition`. */
  where(quantifier: RelationPredicate['quantifier'], condition: Predicate): Predicate {
    return { kind: 'related', link: this, predicate: condition, quantifier };
  }
}
