import { FinderCacheError, showValue } from './base/errors.ts';
import type { TableName } from './base/sql-types.ts';
import { notRegisteredError, ormRegistry } from './extension/lifecycle/orm-registry.ts';
import { type TriggerSql, triggerSql } from './freshness/stores/trigger-sql.ts';
import { entityClassOf } from './mikro-orm/entity.ts';
import type { EntityHandle } from './mikro-orm/entity-types.ts';

type Source = string | TableName | EntityHandle;

function tablesOf(source: Source): TableName[] {
  if (typeof source === 'string' && source !== '') {
    const dot = source.indexOf('.');
    return [dot === -1 ? { name: source } : { schema: source.slice(0, dot), name: source.slice(dot + 1) }];
  }
  if (entityClassOf(source)) {
    const tables = ormRegistry.ormsOf(source).flatMap(({ table }) => table ?? []);
    if (tables.length === 0)
      throw notRegisteredError(source, "notifyTriggerSql() takes a table's name, as no ORM caches");
    return tables.flatMap((table) => table.triggerTables);
  }
  if (typeof (source as TableName | null)?.name === 'string') return [source as TableName];
  const message = `notifyTriggerSql() got ${showValue(source)}. Pass table names, { schema, name } objects or cached entities.`;
  throw new FinderCacheError('INVALID_ARGUMENT', message, { value: source });
}

/**
 * Returns the `up` and `down` SQL for PostgreSQL triggers that announce every write to a table, whoever makes it. With
 * them, processes that use `postgresStore({ listen: true })` see outside writes without waiting for `ttl`.
 *
 * Takes table names or cached entities. By default it covers every table that an open ORM's cache depends on.
 *
 * @example
 * ```ts
 * import { notifyTriggerSql } from 'mikro-orm-finder-cache';
 *
 * const { up, down } = notifyTriggerSql(['category', 'geo.country']);
 * await em.execute(up); // in a migration, and `down` to undo it
 * ```
 */
export function notifyTriggerSql(tables?: Source | readonly Source[]): TriggerSql {
  const everyTable = () => ormRegistry.open.flatMap((one) => one.tables.all).flatMap((table) => table.triggerTables);
  const names = tables === undefined ? everyTable() : [tables].flat().flatMap(tablesOf);
  if (names.length > 0) return triggerSql(names);
  const message = "notifyTriggerSql() has no tables. Pass their names, as in notifyTriggerSql(['country']).";
  throw new FinderCacheError('INVALID_ARGUMENT', message, { value: tables });
}
