import type { EntityMetadata } from '@mikro-orm/core';
import { ReferenceKind } from '@mikro-orm/core';
import { comparable } from '../base/sql.ts';
import type { Reference } from '../database/catalog/facts.ts';
import { DELETE } from '../database/sql/access.ts';
import { tableNamesOf } from './metadata.ts';

/** Every mapped foreign key counts as one that cascades, as a role may not see all of the catalog. */
export function mappedReferences(metadata: readonly EntityMetadata[]): Map<string, Reference[]> {
  const references = new Map<string, Reference[]>();
  for (const meta of metadata) {
    if (meta.embeddable || meta.virtual || !meta.root.tableName) continue;
    for (const prop of meta.props) {
      const owns = prop.kind === ReferenceKind.MANY_TO_ONE || (prop.kind === ReferenceKind.ONE_TO_ONE && prop.owner);
      if (!owns || !prop.targetMeta) continue;
      const reference = {
        child: comparable(tableNamesOf(meta)[0]),
        columns: (prop.fieldNames ?? []).map(comparable),
        referenced: (prop.referencedColumnNames ?? []).map(comparable),
        onDelete: DELETE,
        onUpdate: true,
      };
      for (const table of tableNamesOf(prop.targetMeta).map(comparable)) {
        references.set(table, [...(references.get(table) ?? []), reference]);
      }
    }
  }
  return references;
}
