// A condition on the time, or on what a user has typed, seldom repeats, so keeping its answer is little help. For a
// small table, all the rows that the caller may see are kept too, sorted, and each condition narrows that list.
import { ReferenceKind } from '@mikro-orm/core';
import { pickAt } from '../base/lists.ts';
import { tryWithoutWaiting } from '../base/maybe-async.ts';
import type { DriverRead } from '../extension/entity-manager/driver-read.ts';
import { inheritanceOf } from '../mikro-orm/compat.ts';
import { forEachJoin, isToMany } from '../mikro-orm/metadata.ts';
import type { CachedTable } from '../tables/cached-table.ts';
import { filterPredicate, memoryOnlyTable } from '../tables/filter-predicate.ts';
import { compilePredicate } from '../tables/query/compile-predicate.ts';
import { conjunctsOf, type Predicate } from '../tables/query/predicates.ts';
import { uniqueKeyPredicate } from '../tables/query/select-rows.ts';
import { freezeList } from '../tables/shared-rows/shared-list.ts';
import { IndexedRows } from '../tables/snapshot/indexed-rows.ts';
import type { FinderQuery } from './finder-query.ts';
import type { MatchedRows } from './match-shared-rows.ts';

/** Above this, an index finds the rows sooner than a pass over the list. */
const MAX_ROWS = 1000;

/** Whether the rows of this read can be listed. A join to a collection changes how MikroORM cuts a page. */
export function canList({ meta, settings }: CachedTable, { call, where, options }: DriverRead): boolean {
  let joinsCollection = false;
  forEachJoin(meta, [where, options.orderBy, options.populateFilter], (prop) => {
    joinsCollection ||= isToMany(prop);
  });
  const [{ entry }] = call.pinned;
  return !joinsCollection && !inheritanceOf(meta) && settings.ties === 'scan' && (entry.value?.size ?? 0) <= MAX_ROWS;
}

/** Whether MikroORM would hand the driver this condition's values as they are, and compare the table's own columns. */
function isVerbatim(table: CachedTable, predicate: Predicate): boolean {
  if ('parts' in predicate) return predicate.parts.every((part) => isVerbatim(table, part));
  const prop = 'spec' in predicate ? table.meta.properties[predicate.spec.names[0]] : undefined;
  return prop?.kind === ReferenceKind.SCALAR && !prop.customType && prop.persist !== false;
}

/** The query's condition, if narrowing a list by it gives exactly what `em.find` would. */
export function narrowingOf(table: CachedTable, { method, where, options = {} }: FinderQuery): Predicate | undefined {
  const { limit, offset } = options;
  // The databases differ on a limit of 0, and on an offset with no limit.
  if (method !== 'find' || limit === 0 || (limit === undefined && offset !== undefined)) return undefined;
  const predicate = filterPredicate(table, [where as object]);
  // A unique key that memory lacks must be looked for in the database.
  return predicate && isVerbatim(table, predicate) && !uniqueKeyPredicate(table, conjunctsOf(predicate))
    ? predicate
    : undefined;
}

/** The query's page of the list. Undefined if only the database can compare one of the values. */
export function narrow(table: CachedTable, list: MatchedRows, query: FinderQuery): MatchedRows | undefined {
  const predicate = narrowingOf(table, query);
  const { limit = Infinity, offset = 0 } = query.options ?? {};
  const { rows, data, codecs } = list;
  const find = (condition: Predicate) => {
    const listed = new IndexedRows({ data, build: (position) => rows[position] }, codecs);
    const test = compilePredicate(memoryOnlyTable(table, listed), condition);
    const positions: number[] = [];
    for (let at = 0; at < data.length && positions.length < offset + limit; at++)
      if (test(data[at])) positions.push(at);
    return positions.slice(offset);
  };
  const page = predicate && tryWithoutWaiting(() => find(predicate));
  return page && { rows: freezeList(pickAt(rows, page)), data: pickAt(data, page), codecs };
}
