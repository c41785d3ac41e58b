// Reads that pass `Driver.find` by. Memory answers none of them, but none goes to SQL in silence.
import type { EntityMetadata, EntityProperty } from '@mikro-orm/core';
import { asBypass, Bypass } from '../base/bypass.ts';
import { FinderCacheError } from '../base/errors.ts';
import { currentScope } from '../context/scopes.ts';
import { targetsOf } from '../mikro-orm/metadata.ts';
import { isOwnManager } from '../mikro-orm/own-manager.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { type Join, joinsOf } from './joins.ts';
import type { ReadOptions } from './options.ts';
import type { ReadHost } from './read.ts';
import { servedTables } from './read.ts';
import { admit } from './reader.ts';

/** Counts a read that goes to SQL, and inside `cachedOnly` refuses it. */
export function bypassed(table: CachedTable, bypass: Bypass): void {
  table.monitor.bypassed(bypass);
  if (bypass.passing || bypass.reason === 'disabled' || !currentScope().cachedOnly) return;
  const message = `A read inside cachedOnly() needs SQL: ${bypass.detail} To allow the read, wrap it in disable().`;
  throw new FinderCacheError('NOT_CACHED', message, { entity: table.name, value: bypass.reason });
}

export const STREAM = new Bypass('option', 'the read is a stream', { remedy: 'Use em.find()' });
export const COUNT_BY = new Bypass('option', 'countBy() needs the database', {
  remedy: 'Count the results of em.find()',
});

const manyToMany = (prop: EntityProperty) =>
  new Bypass('populate', `the many-to-many '${prop.name}' is read through its pivot table`, {
    remedy: `Populate '${prop.name}:ref', and look the keys up with findMany()`,
  });

const joinedTables = (joins: readonly Join[]): CachedTable[] =>
  joins.flatMap(({ tables, keyOnly, children }) => [...(keyOnly ? [] : tables), ...joinedTables(children)]);

/** In a passing state too, the read's shape is what keeps it from memory. */
function lastingObstacle(table: CachedTable, options: ReadOptions): Bypass | undefined {
  try {
    admit(table, options);
    return undefined;
  } catch (caught) {
    const bypass = asBypass(caught);
    return bypass.passing ? undefined : bypass;
  }
}

/** Counts a read for each cached table that it names or joins. */
export function reportUnserved(
  host: ReadHost,
  entities: readonly EntityMetadata[],
  given: Partial<ReadOptions>,
  why: Bypass,
): void {
  const options = { ...given, em: given.em ?? host.orm.em.getContext(false) };
  if (isOwnManager(options.em)) return;
  const joins = entities.flatMap((meta) => joinsOf(host, meta, options.populate, options));
  for (const table of new Set([...servedTables(host, entities), ...joinedTables(joins)])) {
    bypassed(table, lastingObstacle(table, options) ?? why);
  }
}

/** With `keysOnly`, the targets' table is not read. */
export function reportPivotRead(
  host: ReadHost,
  prop: EntityProperty,
  options: Partial<ReadOptions>,
  { keysOnly }: { keysOnly: boolean },
): void {
  const pivot = host.orm.getMetadata().get(prop.pivotEntity);
  reportUnserved(host, [pivot, ...(keysOnly ? [] : targetsOf(prop))], options, manyToMany(prop));
}
