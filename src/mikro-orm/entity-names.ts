// Finds the entity that a user means by a name, which may be that of the entity or of its table, in any letter case.
import type { EntityMetadata } from '@mikro-orm/core';

const tableOf = (meta: EntityMetadata) => meta.tableName ?? meta.root.tableName;

const qualifiedTableName = (meta: EntityMetadata, defaultSchema: string | undefined) =>
  [meta.schema ?? defaultSchema, tableOf(meta)].filter(Boolean).join('.');

/**
 * Returns the entities that a name matches best: one, unless the name is ambiguous or unknown. `schema` is the default
 * schema. Among equally good matches, those that `wanted` accepts are preferred.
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
  const matchers = [
    (meta: EntityMetadata) => meta.className === name,
    (meta: EntityMetadata) => tableNames(meta).includes(name),
    (meta: EntityMetadata) => [meta.className, ...tableNames(meta)].some(isAlike),
  ];
  const best = entities.filter(matchers.find((fits) => entities.some(fits)) ?? (() => false));
  const chosen = best.some(wanted) ? best.filter(wanted) : best;
  // The name of a table that subclasses share means their root entity.
  return chosen.filter((meta) => meta.root === meta || !chosen.includes(meta.root));
}

/** Writes the part of an error message that follows an ambiguous name: "fits A (a) and B (b)". */
export function describeAmbiguity(entities: readonly EntityMetadata[], schema: string | undefined): string {
  const each = entities.map((meta) => `${meta.className} (${qualifiedTableName(meta, schema)})`);
  return `fits ${each.sort().join(' and ')}`;
}
