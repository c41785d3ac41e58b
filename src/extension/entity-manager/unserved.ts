// No read of a cached table goes to SQL in silence.
import type { EntityProperty } from '@mikro-orm/core';
import { Bypass, type BypassReason, SHADOW } from '../../base/bypass.ts';
import { FinderCacheError } from '../../base/errors.ts';
import { targetsOf } from '../../mikro-orm/metadata.ts';
import { isOwnManager } from '../../mikro-orm/own-manager.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { currentScope } from '../../tables/context/scopes.ts';
import { eachOf, type Join, joinsOf } from './joins.ts';
import type { ReadOptions } from './options.ts';
import type { Read, ReadHost } from './read.ts';
import { servedTables } from './read.ts';
import { admission } from './reader.ts';
import { NEWER } from './whole-read.ts';

/** Counts a read that goes to SQL, and inside `cachedOnly` refuses it. */
export function bypassed(table: CachedTable, bypass: Bypass): void {
  table.monitor.bypassed(bypass);
  if (bypass.passing || bypass.reason === 'disabled' || bypass === SHADOW || !currentScope().cachedOnly) return;
  const message = `A read inside cachedOnly() needs SQL: ${bypass.detail} To allow the read, wrap it in disable().`;
  throw new FinderCacheError('NOT_CACHED', message, { entity: table.name, value: bypass.reason });
}

/** For these a table is like one that is not cached, whose relations memory still serves. */
const NOT_HELD = new Set<BypassReason>(['disabled', 'shadow', 'max-rows', 'row-level-security']);

/** As `bypassed`, for a read's own statement. Its rows are then newer than memory's, so their relations must be too. */
export function sentAnew(read: Read, table: CachedTable, bypass: Bypass): void {
  bypassed(table, bypass);
  if (!read.root && !table.byRows && !NOT_HELD.has(bypass.reason)) read.whole.refusal ??= NEWER;
  read.whole.answered(read, 'sql');
}

/** In a passing state too, the read's shape is what keeps it from memory. */
function lastingObstacle(table: CachedTable, options: ReadOptions): Bypass | undefined {
  const outcome = admission(table, options);
  return outcome instanceof Bypass && !outcome.passing ? outcome : undefined;
}

const joinedTables = (joins: readonly Join[]) =>
  eachOf(joins).flatMap(({ tables, keyOnly }) => (keyOnly ? [] : tables));

function report(tables: readonly CachedTable[], options: ReadOptions, why: Bypass): void {
  for (const table of new Set(tables)) bypassed(table, lastingObstacle(table, options) ?? why);
}

/** Counts a read for each cached table whose rows its joins give. */
export const reportJoined = (joins: readonly Join[], options: ReadOptions, why: Bypass) =>
  report(joinedTables(joins), options, why);

/** For a many-to-many that is loaded past `Driver.find`. With `keysOnly`, the targets' table is not read. */
export function reportPivotRead(
  host: ReadHost,
  prop: EntityProperty,
  given: Partial<ReadOptions>,
  { keysOnly }: { keysOnly: boolean },
): void {
  const options = { ...given, em: given.em ?? host.orm.em.getContext(false) };
  if (isOwnManager(options.em)) return;
  const entities = [host.orm.getMetadata().get(prop.pivotEntity), ...(keysOnly ? [] : targetsOf(prop))];
  const joins = entities.flatMap((meta) => joinsOf(host, meta, options.populate, options));
  const why = new Bypass('populate', `the many-to-many '${prop.name}' is read through its pivot table`, {
    remedy: `Populate '${prop.name}:ref', and look the keys up with findMany()`,
  });
  report([...servedTables(host, entities), ...joinedTables(joins)], options, why);
}
