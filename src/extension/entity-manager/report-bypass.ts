// Reports each read of a cached table that goes to SQL, so that it shows in statistics, events and `explain`.
import type { EntityProperty } from '@mikro-orm/core';
import { Bypass, type BypassReason, IN_SHADOW } from '../../base/bypass.ts';
import { FinderCacheError } from '../../base/errors.ts';
import { relationTargetsOf } from '../../mikro-orm/metadata.ts';
import { isOwnManager } from '../../mikro-orm/own-manager.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { currentScope } from '../../tables/context/scopes.ts';
import { PARTLY_FROM_SQL } from './application-call.ts';
import type { DriverRead, ReadHost } from './driver-read.ts';
import { servedTables } from './driver-read.ts';
import { flattenJoins, type PopulateJoin, populateJoinsOf } from './populate-joins.ts';
import type { ReadOptions } from './read-options.ts';
import { memoryAccess } from './snapshot-reader.ts';

/** Counts a read that goes to SQL. Inside `cachedOnly`, throws unless the cause is transient or was asked for. */
export function reportBypass(table: CachedTable, bypass: Bypass): void {
  table.monitor.bypassed(bypass);
  if (bypass.transient || bypass.reason === 'disabled' || bypass === IN_SHADOW || !currentScope().cachedOnly) return;
  const message = `A read inside cachedOnly() needs SQL: ${bypass.detail} To allow the read, wrap it in disable().`;
  throw new FinderCacheError('NOT_CACHED', message, { entity: table.name, value: bypass.reason });
}

/** With these reasons a table is treated like an uncached one, so memory can still supply its relations. */
const NOT_HELD = new Set<BypassReason>(['disabled', 'shadow', 'max-rows', 'row-level-security']);

/**
 * Like `reportBypass`, for a read's own table. Its rows will be newer than memory's, so the rest of the call must go to
 * SQL too.
 */
export function reportOwnBypass(read: DriverRead, table: CachedTable, bypass: Bypass): void {
  reportBypass(table, bypass);
  if (!read.root && !table.rowsMode && !NOT_HELD.has(bypass.reason)) read.call.refusal ??= PARTLY_FROM_SQL;
  read.call.noteAnswer(read, 'sql');
}

/** Why this caller can never read the table from memory. A transient cause is ignored in favour of the read's shape. */
function lastingBypass(table: CachedTable, options: ReadOptions): Bypass | undefined {
  const outcome = memoryAccess(table, options);
  return outcome instanceof Bypass && !outcome.transient ? outcome : undefined;
}

const joinedTables = (joins: readonly PopulateJoin[]) =>
  flattenJoins(joins).flatMap(({ tables, keyOnly }) => (keyOnly ? [] : tables));

function reportForTables(tables: readonly CachedTable[], options: ReadOptions, why: Bypass): void {
  for (const table of new Set(tables)) reportBypass(table, lastingBypass(table, options) ?? why);
}

/** Counts a bypass for each cached table whose rows these joins return. */
export const reportJoinedTables = (joins: readonly PopulateJoin[], options: ReadOptions, why: Bypass) =>
  reportForTables(joinedTables(joins), options, why);

/** Reports a many-to-many that is loaded without `Driver.find`. With `keysOnly`, the target table is not read. */
export function reportPivotRead(
  host: ReadHost,
  prop: EntityProperty,
  given: Partial<ReadOptions>,
  { keysOnly }: { keysOnly: boolean },
): void {
  const options = { ...given, em: given.em ?? host.orm.em.getContext(false) };
  if (isOwnManager(options.em)) return;
  const entities = [host.orm.getMetadata().get(prop.pivotEntity), ...(keysOnly ? [] : relationTargetsOf(prop))];
  const joins = entities.flatMap((meta) => populateJoinsOf(host, meta, options.populate, options));
  const why = new Bypass('populate', `the many-to-many '${prop.name}' is read through its pivot table`, {
    remedy: `Populate '${prop.name}:ref', and look the keys up with findMany()`,
  });
  reportForTables([...servedTables(host, entities), ...joinedTables(joins)], options, why);
}
