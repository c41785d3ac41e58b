// Finds the rows of a shared snapshot that one tenant's filters let it see.
import { bypassOrRethrow } from '../base/bypass.ts';
import { castKey } from '../base/column-types/codec.ts';
import { tryWithoutWaiting } from '../base/maybe-async.ts';
import type { DeclaredTable } from './declared-table.ts';
import { filterPredicate, memoryOnlyTable } from './filter-predicate.ts';
import { candidatesIfAny, findCandidates, inScanOrder } from './query/choose-index.ts';
import { castPredicateKeys } from './query/compile-operators.ts';
import { compilePredicate } from './query/compile-predicate.ts';
import { requireIndex } from './query/lazy-indexes.ts';
import { retryWhilePending } from './query/pending-step.ts';
import { conjunctsOf, type Predicate } from './query/predicates.ts';
import type { IndexedRows } from './snapshot/indexed-rows.ts';
import { selfReferences } from './split-filters.ts';

/** Returns a function that gives the position of the row with a primary key, if memory can compare that key. */
function byPrimaryKey({ keys, meta }: DeclaredTable, rows: IndexedRows) {
  const spec = keys.forColumns(meta.primaryKeys);
  const index = rows.index(spec);
  return (values: readonly unknown[]): number | undefined => {
    const cast = castKey(index.codecs, values);
    const positions = typeof cast === 'symbol' || !index.keys.exact ? [] : index.keys.get(cast);
    return positions.length === 1 ? positions[0] : undefined;
  };
}

/** The shortest index list among the predicate's equalities with a single value. The usual tenant filter is one. */
function narrowestIndexList(rows: IndexedRows, predicate: Predicate): readonly number[] | undefined {
  const lists = conjunctsOf(predicate).flatMap((part) => {
    if (part.kind !== 'in' || part.negated || part.keys.length !== 1) return [];
    const [casts, { keys }] = [castPredicateKeys(part, rows.codecs), rows.index(part.spec)];
    return casts && keys.exact ? [keys.get(casts[0])] : [];
  });
  return lists.sort((a, b) => a.length - b.length)[0];
}

function matchingPositions(table: DeclaredTable, rows: IndexedRows, predicate: Predicate): readonly number[] {
  const queried = memoryOnlyTable(table, rows);
  const test = compilePredicate(queried, predicate);
  const listed = narrowestIndexList(rows, predicate);
  if (listed) {
    const met = listed.filter((position) => test(rows.data[position]));
    return met.length === listed.length ? listed : met;
  }
  const found = candidatesIfAny(findCandidates(queried, predicate));
  if (found && found.size * 4 < rows.size)
    return Array.from(inScanOrder(found)).filter((position) => test(rows.data[position]));
  const positions: number[] = [];
  for (let position = 0; position < rows.size; position++) if (test(rows.data[position])) positions.push(position);
  return positions;
}

/**
 * Whether no visible row refers to a hidden one. MikroORM would read such a reference as null, or hide the row that has
 * it, so the tenant could not use the same shared row as the others.
 */
function referencesOnlyVisibleRows(table: DeclaredTable, rows: IndexedRows, positions: readonly number[]): boolean {
  const references = selfReferences(table);
  if (references.length === 0) return true;
  const [visible, at] = [new Set<number | undefined>(positions), byPrimaryKey(table, rows)];
  return references.every(({ name }) => {
    const [{ read }] = table.keys.forColumns([name]).fields;
    return positions
      .map((position) => read(rows.data[position]))
      .every((key) => key === null || visible.has(at([key])));
  });
}

/** Builds the indexes that `visiblePositions` needs in turns, as it would block the event loop on a large table. */
export async function prepareViewIndexes(table: DeclaredTable, rows: IndexedRows, conditions: readonly object[]) {
  const predicate = filterPredicate(table, conditions);
  if (!predicate) return;
  const build = () => {
    for (const part of conjunctsOf(predicate)) if (part.kind === 'in' && !part.negated) requireIndex(rows, part.spec);
    if (selfReferences(table).length > 0) requireIndex(rows, table.keys.forColumns(table.meta.primaryKeys));
    return (
      narrowestIndexList(rows, predicate) ?? findCandidates({ ...memoryOnlyTable(table, rows), whole: rows }, predicate)
    );
  };
  // A `Bypass` is ignored here, as `visiblePositions` runs into the same one.
  await Promise.resolve()
    .then(() => retryWhilePending(build))
    .catch(bypassOrRethrow);
}

/**
 * The positions of the tenant's rows, in the snapshot's order. Undefined if only the database can say which they are.
 */
export function visiblePositions(table: DeclaredTable, rows: IndexedRows, conditions: readonly object[]) {
  const predicate = filterPredicate(table, conditions);
  const positions = predicate && tryWithoutWaiting(() => matchingPositions(table, rows, predicate));
  return positions && referencesOnlyVisibleRows(table, rows, positions) ? positions : undefined;
}
