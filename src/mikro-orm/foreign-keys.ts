import type { EntityMetadata, EntityProperty } from '@mikro-orm/core';
import { getOrInsert } from '../base/maps.ts';
import { comparableName } from '../base/sql-types.ts';
import type { IncomingForeignKey } from '../database/catalog/catalog-facts.ts';
import { DELETE } from '../database/sql/sql-access.ts';
import { isInverseOne, isToOne, tableNamesOf } from './metadata.ts';

/**
 * Every mapped foreign key is assumed to cascade, as the current role may be unable to see its rules in the catalog.
 */
function foreignKeyOf(
  owner: EntityMetadata,
  { fieldNames, referencedColumnNames }: EntityProperty,
): IncomingForeignKey {
  return {
    child: comparableName(tableNamesOf(owner)[0]),
    columns: (fieldNames ?? []).map(comparableName),
    referenced: (referencedColumnNames ?? []).map(comparableName),
    onDelete: DELETE,
    onUpdate: true,
  };
}

/** Lists the foreign keys that these entities map, by the table that they reference. */
export function mappedForeignKeys(metadata: readonly EntityMetadata[]): Map<string, IncomingForeignKey[]> {
  const references = new Map<string, IncomingForeignKey[]>();
  const stored = metadata.filter((meta) => !meta.embeddable && !meta.virtual && meta.root.tableName);
  for (const meta of stored) {
    for (const prop of meta.props.filter((one) => isToOne(one) && !isInverseOne(one))) {
      const parents = prop.targetMeta ? tableNamesOf(prop.targetMeta).map(comparableName) : [];
      for (const table of parents) getOrInsert(references, table, () => []).push(foreignKeyOf(meta, prop));
    }
  }
  return references;
}
