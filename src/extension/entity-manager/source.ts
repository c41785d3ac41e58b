import { type EntityMetadata, type EntityProperty, ReferenceKind } from '@mikro-orm/core';
import type { CachedTable } from '../../tables/cached-table.ts';
import type { Condition, Link, Related, Term } from '../../tables/query/query.ts';
import { ALWAYS, allOf } from '../../tables/query/query.ts';
import type { IndexSpec } from '../../tables/snapshot/key.ts';
import type { Join } from './joins.ts';
import type { Project } from './projection.ts';
import type { Reader } from './reader.ts';

/** A table as one alias of a query has it. */
export class Source {
  readonly meta: EntityMetadata;
  /** Absent if its rows come from SQL. */
  readonly table: CachedTable | undefined;
  /** Set once the query has opened its tables. */
  reader!: Reader;
  /** The joins from it that hints, conditions and orders share. That of a many-to-many leads to its pivot. */
  readonly children = new Map<EntityProperty, Joined>();
  /** The collections that the condition joins. Each has an alias of its own. */
  readonly searched = new Set<EntityProperty>();

  constructor(meta: EntityMetadata, table: CachedTable | undefined) {
    this.meta = meta;
    this.table = table;
  }

  /** What its inner joins ask of a row. A table in rows mode is asked later, as that may take a query. */
  get required(): Condition[] {
    const inner = [...this.children.values()].filter((child) => child.isInner && !child.table.byRows);
    return inner.map((child) => child.where('some', ALWAYS));
  }
}

export interface Joining extends Pick<Link, 'from' | 'to' | 'reference'> {
  readonly parent: Source;
  readonly prop: EntityProperty;
}

/** What a populate hint takes from a join. */
export interface Populated {
  readonly join: Join;
  readonly project: Project;
  /** The order of a collection, or of a many-to-many's pivot rows. */
  terms: readonly Term[];
}

/** A table that is joined to another. */
export class Joined extends Source implements Link {
  declare readonly table: CachedTable;
  readonly parent: Source;
  readonly prop: EntityProperty;
  readonly from: IndexSpec;
  readonly to: IndexSpec;
  readonly reference: Link['reference'];
  /** From filters and `populateWhere`. */
  readonly conditions: Condition[] = [];
  /** A strict filter removes the owner of a row that it hides. */
  strict = false;
  populated: Populated | undefined = undefined;

  constructor(meta: EntityMetadata, table: CachedTable, { parent, prop, from, to, reference }: Joining) {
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

  get target(): Reader {
    return this.reader;
  }

  /** An inner join below an outer one is nested in it, and so only empties it. A pivot's target is joined as it is. */
  get on(): Condition {
    if (this.prop.kind === ReferenceKind.MANY_TO_MANY) return ALWAYS;
    return allOf([...this.conditions, ...this.required]);
  }

  /** Of a pivot: the join on to the many-to-many's target. */
  get beyond(): Joined {
    return this.children.values().next().value as Joined;
  }

  where(quantifier: Related['quantifier'], condition: Condition): Condition {
    return { kind: 'related', link: this, condition, quantifier };
  }
}
