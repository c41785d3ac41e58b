// Which entity a person means by a name: its own or its table's, in any case.
import type { EntityMetadata } from '@mikro-orm/core';

const tableOf = (meta: EntityMetadata) => meta.tableName ?? meta.root.tableName;

const qualifiedTableName = (meta: EntityMetadata, usual: string | undefined) =>
  [meta.schema ?? usual, tableOf(meta)].filter(Boolean).join('.');

/**
 * The entities that a name fits best: one, unless it is ambiguous or unknown. `schema` is that of a table which names
 * none. Of several that fit equally, those that `wanted` accepts are taken.
 */
export function bestNameMatches(
  entities: readonly EntityMetadata[],
  name: string,
  schema: string | undefined,
  wanted: (meta: EntityMetadata) => boolean = () => true,
): EntityMetadata[] {
  const tableNames = (meta: EntityMetadata) =>
    tableOf(meta) && !meta.embeddable && !meta.virtual ? [tableOf(meta), qualifiedTableName(meta, schema)] : [];
  const isAlike = (other: string) => other.toLowerCase() === name.toLowerCase();
  const ranks = [
    (meta: EntityMetadata) => meta.className === name,
    (meta: EntityMetadata) => tableNames(meta).includes(name),
    (meta: EntityMetadata) => [meta.className, ...tableNames(meta)].some(isAlike),
  ];
  const best = entities.filter(ranks.find((fits) => entities.some(fits)) ?? (() => false));
  const chosen = best.some(wanted) ? best.filter(wanted) : best;
  // A table that subclasses share stands for their root.
  return chosen.filter((meta) => meta.root === meta || !chosen.includes(meta.root));
}

/** The cause of an error, to follow the name. */
export function describeAmbiguity(entities: readonly EntityMetadata[], schema: string | undefined): string {
  const each = entities.map((meta) => `${meta.className} (${qualifiedTableName(meta, schema)})`);
  return `fits ${each.sort().join(' and ')}`;
}
