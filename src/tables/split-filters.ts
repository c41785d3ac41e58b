// Decides whether callers with different filter parameters, such as tenants, can take their rows from one snapshot.
import type { EntityMetadata, EntityProperty } from '@mikro-orm/core';
import { inheritanceOf } from '../mikro-orm/compat.ts';
import { forEachJoin, isInverseOne, isToOne, relationTargetsOf } from '../mikro-orm/metadata.ts';
import type { EvaluatedFilters, FilterClause } from './context/filters.ts';
import { filterKeyOf, filtersCanHide } from './context/filters.ts';
import type { DeclaredTable } from './declared-table.ts';
import { filterPredicate } from './filter-predicate.ts';

/** A caller's filters, split by who applies them. */
interface SplitFilters {
  /** The filters that the database applies to the load. They are the same for every caller. */
  readonly shared: EvaluatedFilters;
  /** The conditions that memory applies to the loaded rows, for this caller. */
  readonly inMemory: readonly object[];
}

const leadsTo = ({ root }: EntityMetadata, prop: EntityProperty) =>
  relationTargetsOf(prop).some((target) => target.root.class === root.class);

/** The to-one relations from a table to itself. MikroORM applies the table's filters to their targets too. */
export const selfReferences = ({ meta }: DeclaredTable) =>
  meta.relations.filter((prop) => isToOne(prop) && leadsTo(meta, prop));

function isPlainReference(meta: EntityMetadata, prop: EntityProperty): boolean {
  const single = prop.fieldNames?.length === 1 && !prop.targetKey && !prop.polymorphTargets?.length;
  return single && !prop.embedded && !prop.lazy && !prop.formula && !isInverseOne(prop) && !inheritanceOf(meta);
}

/** Whether a load can reach the table's own rows again through a join, where memory could not apply the filters. */
function joinsItself(table: DeclaredTable, shared: readonly FilterClause[]): boolean {
  const { meta, options, loadSpec } = table;
  const joins: EntityProperty[] = [];
  const subsets = Object.values(options.finders ?? {}).map((finder) => 'where' in finder && finder.where);
  forEachJoin(meta, [options.where, options.orderBy, meta.orderBy, subsets], (prop) => joins.push(prop));
  for (const { filter, where } of shared) forEachJoin(filter.meta, where, (prop) => joins.push(prop));
  const isRead = ({ root }: EntityMetadata) => loadSpec.sources.some((source) => source.root.class === root.class);
  const others = loadSpec.filtered.filter((other) => other.class !== meta.class && isRead(other));
  joins.push(...others.flatMap(({ relations }) => relations.filter(isToOne)));
  const plain = selfReferences(table).every((prop) => isPlainReference(meta, prop));
  return !plain || joins.some((prop) => leadsTo(meta, prop));
}

/** Splits a caller's filters for a tenant view. Undefined if the caller needs a snapshot of its own. */
export function splitFilters(table: DeclaredTable, filters: EvaluatedFilters): SplitFilters | undefined {
  const { meta } = table;
  const own = filters.clauses.filter(({ filter }) => filter.meta.class === meta.class);
  const clauses = filters.clauses.filter(({ filter }) => filter.meta.class !== meta.class);
  const isFixed = ({ filter }: FilterClause) => filter.fixed;
  if (table.rowsMode || own.every(isFixed) || !clauses.every(isFixed)) return undefined;
  const conditions = own.map(({ where }) => where);
  if (joinsItself(table, clauses) || !filterPredicate(table, conditions)) return undefined;
  const shared = { key: filterKeyOf(clauses), clauses, fixed: true };
  // A foreign key to a hidden row reads as null, so memory cannot compare the foreign keys of such a snapshot.
  const hidesKeys = meta.relations.some(({ targetMeta }) => filtersCanHide(shared, targetMeta));
  return hidesKeys && namesRelation(meta, conditions) ? undefined : { shared, inMemory: conditions };
}

function namesRelation(meta: EntityMetadata, node: unknown): boolean {
  const names = ([name, value]: [string, unknown]) =>
    meta.relations.some((prop) => prop.name === name) || namesRelation(meta, value);
  return typeof node === 'object' && node !== null && Object.entries(node).some(names);
}
