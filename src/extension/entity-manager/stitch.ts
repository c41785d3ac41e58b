// Fills joined rows from memory into their owners, so that the result looks as if SQL had made the joins.
import { type EntityManager, type EntityMetadata, ReferenceKind } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import type { CanonicalKey } from '../../base/column-types/codec.ts';
import { castKey } from '../../base/column-types/codec.ts';
import { readKeyFields } from '../../base/column-types/key-field.ts';
import { copyColumnValue } from '../../base/copy.ts';
import { unique } from '../../base/lists.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { andThen } from '../../base/maybe-async.ts';
import type { RowData } from '../../base/sql-types.ts';
import { compilePredicate, filterRows } from '../../tables/query/compile-predicate.ts';
import { isNullForeignKey } from '../../tables/query/follow-join.ts';
import { retryWhilePending } from '../../tables/query/pending-step.ts';
import { matchesAll } from '../../tables/query/predicates.ts';
import { sortAndPage } from '../../tables/query/sort-and-page.ts';
import type { ComparableKey } from '../../tables/snapshot/lookup-keys.ts';
import { populatesCollection } from './populate-joins.ts';
import type { JoinedAlias, PopulatedJoin, TableAlias } from './table-alias.ts';

export const UNMATCHED_KEY = new Bypass('populate', 'a foreign key has no row that memory can match', {
  transient: true,
});

/** What is needed to match a join's rows. A `reference` must have a row, so a miss on it asks the database. */
type JoinLookup = Pick<JoinedAlias, 'from' | 'to' | 'reader' | 'reference'>;

/** For each owner, the rows that the join matches before filters, or null if the owner's key is null. */
export function joinMatches(
  owners: readonly RowData[],
  { from, to, reader, reference }: JoinLookup,
): MaybeAsync<(RowData[] | null)[]> {
  const codecs = to.fields.map(reader.codecs);
  if (from.fields.length !== codecs.length) throw UNMATCHED_KEY;
  const places = new Map<CanonicalKey, number>();
  const wanted: ComparableKey[] = [];
  const placeOf = owners.map((row) => {
    const values = readKeyFields(from.fields, row);
    if (isNullForeignKey(values)) return null;
    const cast = values.includes(undefined) ? undefined : castKey(codecs, values);
    if (cast === undefined || typeof cast === 'symbol') throw UNMATCHED_KEY;
    if (!places.has(cast)) places.set(cast, wanted.push({ values, cast }) - 1);
    return places.get(cast) as number;
  });
  return andThen(reader.byKeys(to, wanted, reference ? 'always' : 'never'), (found) => {
    // What SQL does with a dangling foreign key depends on the type of this join and those around it, so SQL decides.
    if (reference && found.some((rows) => rows.length !== 1)) throw UNMATCHED_KEY;
    return placeOf.map((place) => (place === null ? null : found[place]));
  });
}

/** For each owner, the row that a to-one join gives it. Null if its key is null or a filter hides the row. */
export async function referenceTargets(owners: readonly RowData[], joined: JoinedAlias) {
  const condition = joined.on;
  const found = (await joinMatches(owners, joined)).map((rows) => rows?.[0] ?? null);
  if (joined.isInner && found.includes(null)) throw UNMATCHED_KEY;
  if (matchesAll(condition)) return found;
  const distinct = unique(found).filter((row) => row !== null);
  const met = new Set(await retryWhilePending(() => filterRows(distinct, compilePredicate(joined.reader, condition))));
  return found.map((row) => (row && met.has(row) ? row : null));
}

const reachesRowsMode = (joined: JoinedAlias): boolean =>
  joined.isInner && (joined.table.rowsMode || [...joined.children.values()].some(reachesRowsMode));

/** The inner joins that reach a table in rows mode. They cannot be predicates, as their rows may need fetching. */
export const deferredJoins = ({ children }: TableAlias) => [...children.values()].filter(reachesRowsMode);

/** Keeps only the owners that the deferred inner joins would keep. */
export async function applyDeferredJoins(owners: readonly RowData[], source: TableAlias): Promise<readonly RowData[]> {
  let left = owners;
  for (const joined of deferredJoins(source)) {
    const targets = await referenceTargets(left, joined);
    left = left.filter((_, i) => targets[i]);
    // Deeper tables in rows mode have no filters, so this only checks for dangling foreign keys.
    await applyDeferredJoins(
      unique(targets).filter((row) => row !== null),
      joined,
    );
  }
  return left;
}

/** Pairs each row from memory with the copy that is handed to MikroORM, so that deeper joins can be filled in. */
export class RowCopies {
  readonly rows: RowData[] = [];
  readonly copies: RowData[] = [];

  add(row: RowData, { project }: Pick<PopulatedJoin, 'project'>): RowData {
    const copy = project(row);
    this.rows.push(row);
    this.copies.push(copy);
    return copy;
  }
}

type OwnerRows = { readonly rows: readonly RowData[]; readonly copies: readonly RowData[] };

/** Fills in every join from `source`. `em` is the EntityManager that will hydrate all the rows in order, if any. */
export async function stitchJoins(owners: OwnerRows, source: TableAlias, em: EntityManager | undefined): Promise<void> {
  for (const joined of source.children.values()) await stitchJoin(owners, joined, em);
}

export async function stitchJoin(owners: OwnerRows, joined: JoinedAlias, em: EntityManager | undefined): Promise<void> {
  const target = joined.prop.kind === ReferenceKind.MANY_TO_MANY ? joined.pivotTarget : joined;
  if (!target.populated?.join.givesRows) return;
  const nested = await (joined.reference
    ? stitchReference(owners, joined, em)
    : stitchCollection(owners, joined, target));
  if (target.children.size > 0) await stitchJoins(nested, target, em);
}

export const hasNoEntities = (em: EntityManager | undefined, { root }: EntityMetadata) =>
  em?.getUnitOfWork().getIdentityMap().getStore(root).size === 0;

async function stitchReference(
  { rows, copies }: OwnerRows,
  joined: JoinedAlias,
  em: EntityManager | undefined,
): Promise<RowCopies> {
  const { prop, meta, to } = joined;
  const populated = joined.populated as PopulatedJoin;
  const targets = await referenceTargets(rows, joined);
  // Once a new entity has been hydrated for one owner, the other owners need only its key, which is far cheaper. That
  // fails if it populates collections: each owner adds itself to those, and only hydrating them again undoes it.
  const allNew = hasNoEntities(em, meta);
  const hydrated =
    allNew && !populatesCollection(populated.join.children) && !prop.targetKey && to.fields.length === 1
      ? new Set<RowData>()
      : undefined;
  const nested = new RowCopies();
  const joinedTo = (row: RowData, target: RowData | null) => {
    // Memory would have removed this owner, so it came from SQL, and memory's copy of the target must be stale.
    if (!target && (joined.isInner || (joined.strict && row[prop.name] !== null))) throw UNMATCHED_KEY;
    if (!target) return null;
    // Use the target's own key, since the database may treat a differently spelled foreign key as equal to it.
    if (populated.join.keyOnly || hydrated?.has(target)) {
      joined.shortened ||= !populated.join.keyOnly;
      return copyColumnValue(to.fields.length === 1 ? to.fields[0].read(target) : row[prop.name]);
    }
    hydrated?.add(target);
    return nested.add(target, populated);
  };
  for (const [i, row] of rows.entries()) copies[i][prop.name] = joinedTo(row, targets[i]);
  return nested;
}

/** `first` is the collection's own join. It differs from `target` only for a many-to-many, where it is the pivot. */
async function stitchCollection(
  { rows, copies }: OwnerRows,
  first: JoinedAlias,
  target: JoinedAlias,
): Promise<RowCopies> {
  const populated = target.populated as PopulatedJoin;
  const lists = await joinMatches(rows, first);
  const order = { terms: populated.terms, ties: 'ascending' } as const;
  const sorted = await retryWhilePending(() => {
    const test = compilePredicate(first.reader, first.on);
    return lists.map((list) => sortAndPage(first.reader, filterRows(list ?? [], test), order));
  });
  const members = first === target ? sorted : await pivotTargets(sorted, target);
  const nested = new RowCopies();
  for (const [i, list] of members.entries()) copies[i][first.prop.name] = list.map((row) => nested.add(row, populated));
  return nested;
}

/** For each list of pivot rows, the distinct targets that pass the join's conditions. */
export async function pivotTargets(lists: readonly (readonly RowData[])[], target: JoinedAlias): Promise<RowData[][]> {
  const targets = (await referenceTargets(lists.flat(), target)).values();
  return lists.map((list) => unique(list.map(() => targets.next().value ?? null)).filter((row) => row !== null));
}
