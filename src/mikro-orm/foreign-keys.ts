import type { EntityMetadata, EntityProperty } from '@mikro-orm/core';
import { comparable } from '../base/sql.ts';
import type { Reference } from '../database/catalog/facts.ts';
import { DELETE } from '../database/sql/access.ts';
import { isInverseOne, isToOne, tableNamesOf } from './metadata.ts';

/** Every mapped foreign key counts as one that cascades, as a role may not see all of the catalog. */
function referenceOf(owner: EntityMetadata, { fieldNames, referencedColumnNames }: EntityProperty): Reference {
  return {
    child: comparable(tableNamesOf(owner)[0]),
    columns: (fieldNames ?? []).map(comparable),
    referenced: (referencedColumnNames ?? []).map(comparable),
    onDelete: DELETE,
    onUpdate: true,
  };
}

/** The foreign keys that these entities map, by the table that they point at. */
export function mappedReferences(metadata: readonly EntityMetadata[]): Map<string, Reference[]> {
  const references = new Map<string, Reference[]>();
  const stored = metadata.filter((meta) => !meta.embeddable && !meta.virtual && meta.root.tableName);
  for (const meta of stored) {
    for (const prop of meta.props.filter((one) => isToOne(one) && !isInverseOne(one))) {
      const parents = prop.targetMeta ? tableNamesOf(prop.targetMeta).map(comparable) : [];
      for (const table of parents) references.set(table, [...(references.get(table) ?? []), referenceOf(meta, prop)]);
    }
  }
  return references;
}
