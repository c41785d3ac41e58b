// Works out which cached tables are connected by relations, as a change to one makes changes to the others likely.
import type { EntityMetadata, MikroORM } from '@mikro-orm/core';
import { allMetadata, relationTargetsOf } from '../mikro-orm/metadata.ts';
import type { CachedTable } from './cached-table.ts';

/** The root classes of the entity's relation targets. A pivot has relations to both of its sides. */
const targetRootsOf = ({ relations }: EntityMetadata) =>
  relations.flatMap(relationTargetsOf).map(({ root }) => root.class);

/** Sets `joinable` and `related` on each table. */
export function linkRelatedTables(orm: MikroORM, tables: readonly CachedTable[]): void {
  const referred = new Set(allMetadata(orm).flatMap(targetRootsOf));
  const neighbours = new Map(tables.map((table) => [table, new Set<CachedTable>()]));
  for (const table of tables) {
    const targets = targetRootsOf(table.meta);
    table.joinable = targets.length > 0 || referred.has(table.meta.root.class);
    for (const other of tables.filter(({ meta }) => targets.includes(meta.root.class))) {
      neighbours.get(table)?.add(other);
      neighbours.get(other)?.add(table);
    }
  }
  for (const [table, direct] of neighbours) {
    const reached = new Set(direct);
    for (const one of reached) for (const next of neighbours.get(one) ?? []) if (next !== table) reached.add(next);
    table.related = [...reached].map(({ sourceNames }) => sourceNames[0]);
  }
}
