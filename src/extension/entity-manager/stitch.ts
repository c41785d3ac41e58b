// Puts into each owner what its joins would have: the driver's result, as if the joins had been made.
import { type EntityManager, ReferenceKind } from '@mikro-orm/core';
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

/** Each key of a `reference` must have its row, so the database is asked about one that memory lacks. */
type JoinLookup = Pick<JoinedAlias, 'from' | 'to' | 'reader' | 'reference'>;

/** For each owner, the rows that its join would match, before filters; null where its key is null. */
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
    // What becomes of an owner whose key leads nowhere depends on the join's type, and on those around it.
    if (reference && found.some((rows) => rows.length !== 1)) throw UNMATCHED_KEY;
    return placeOf.map((place) => (place === null ? null : found[place]));
  });
}

/** For each owner, the row that its reference joins, or null. */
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

/** The inner joins that no condition stands for, as the rows of their tables may have to be fetched. */
export const deferredJoins = ({ children }: TableAlias) => [...children.values()].filter(reachesRowsMode);

/** The owners that the late joins would leave. */
export async function applyDeferredJoins(owners: readonly RowData[], source: TableAlias): Promise<readonly RowData[]> {
  let left = owners;
  for (const joined of deferredJoins(source)) {
    const targets = await referenceTargets(left, joined);
    left = left.filter((_, i) => targets[i]);
    // No filter applies to such a table below, so this only looks for keys that lead nowhere.
    await applyDeferredJoins(
      unique(targets).filter((row) => row !== null),
      joined,
    );
  }
  return left;
}

/** Rows in memory, each beside the copy of it that MikroORM is given. */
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

/** `em` is the EntityManager that will hydrate all of the rows in turn, if one will. */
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

async function stitchReference(
  { rows, copies }: OwnerRows,
  joined: JoinedAlias,
  em: EntityManager | undefined,
): Promise<RowCopies> {
  const { prop, meta, to } = joined;
  const populated = joined.populated as PopulatedJoin;
  const targets = await referenceTargets(rows, joined);
  // Once a new entity has been hydrated, its key is enough for the other owners, and far cheaper to take in.
  // But each owner adds itself to the collections below, and only hydrating those again takes it out.
  const allNew = em?.getUnitOfWork().getIdentityMap().getStore(meta.root).size === 0;
  const hydrated =
    allNew && !populatesCollection(populated.join.children) && !prop.targetKey && to.fields.length === 1
      ? new Set<RowData>()
      : undefined;
  const nested = new RowCopies();
  const joinedTo = (row: RowData, target: RowData | null) => {
    // Only SQL can have kept such an owner, so memory is behind it.
    if (!target && (joined.isInner || (joined.strict && row[prop.name] !== null))) throw UNMATCHED_KEY;
    if (!target) return null;
    // The database may hold two spellings of a key equal.
    if (populated.join.keyOnly || hydrated?.has(target)) {
      return copyColumnValue(to.fields.length === 1 ? to.fields[0].read(target) : row[prop.name]);
    }
    hydrated?.add(target);
    return nested.add(target, populated);
  };
  for (const [i, row] of rows.entries()) copies[i][prop.name] = joinedTo(row, targets[i]);
  return nested;
}

/** `first` is `target` too, unless it is a many-to-many's pivot. */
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

/** For each list of pivot rows, their targets that the join leaves, each once. */
export async function pivotTargets(lists: readonly (readonly RowData[])[], target: JoinedAlias): Promise<RowData[][]> {
  const targets = (await referenceTargets(lists.flat(), target)).values();
  return lists.map((list) => unique(list.map(() => targets.next().value ?? null)).filter((row) => row !== null));
}
