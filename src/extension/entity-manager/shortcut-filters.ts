// Filters for the `findOne` shortcut in `shortcut.ts`. MikroORM evaluates them, and memory tests them on the one row.
import type { EntityManager } from '@mikro-orm/core';
import { tryWithoutWaiting } from '../../base/maybe-async.ts';
import type { RowData } from '../../base/sql-types.ts';
import { addedFilters } from '../../mikro-orm/added-filters.ts';
import { internalEntityName } from '../../mikro-orm/compat.ts';
import { withoutKeepingFragments } from '../../mikro-orm/raw-fragments.ts';
import type { CachedTable } from '../../tables/cached-table.ts';
import { type ActiveFilter, activeFilters } from '../../tables/context/filters.ts';
import { filterPredicate, memoryOnlyTable } from '../../tables/filter-predicate.ts';
import { compilePredicate } from '../../tables/query/compile-predicate.ts';
import type { IndexedRows } from '../../tables/snapshot/indexed-rows.ts';
import { selfReferences } from '../../tables/split-filters.ts';

/** Tables whose filters memory could not decide. They skip the shortcut, or each read would call the filters twice. */
const filtersNeedSql = new WeakSet<CachedTable>();

const readsOptions = ({ cond }: ActiveFilter) => typeof cond === 'function' && cond.length > 3;

/**
 * Which filters are active: `none`, only the entity's `own`, or `more` than the shortcut can handle. That is so if
 * MikroORM would join a filtered relation, or a filter needs something that only the usual path provides.
 */
export function shortcutFilters(em: EntityManager, table: CachedTable): 'none' | 'own' | 'more' {
  if (!table.callers.hasFilters) return 'none';
  const added = addedFilters(em);
  const [own, ...others] = table.loadSpec.filtered.map((meta) => activeFilters(em, meta, added));
  if (others.some((active) => active.length > 0)) return 'more';
  if (own.length === 0) return 'none';
  return own.some(readsOptions) || selfReferences(table).length > 0 || table.rowsMode || filtersNeedSql.has(table)
    ? 'more'
    : 'own';
}

/** Whether the entity's own filters let `row` through. False also if memory cannot tell. */
export async function passesFilters(em: EntityManager, table: CachedTable, rows: IndexedRows, row: RowData) {
  const where = await withoutKeepingFragments(() => em.applyFilters(internalEntityName(table.meta), {}, {}, 'read'));
  const condition = filterPredicate(table, where && Reflect.ownKeys(where).length > 0 ? [where] : []);
  const passes = condition && tryWithoutWaiting(() => compilePredicate(memoryOnlyTable(table, rows), condition)(row));
  if (passes === undefined) filtersNeedSql.add(table);
  return passes === true;
}
