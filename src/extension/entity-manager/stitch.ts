// Puts into each owner what its joins would have: the driver's result, as if the joins had been made.
import { type EntityManager, ReferenceKind } from '@mikro-orm/core';
import { Bypass } from '../../base/bypass.ts';
import type { Key } from '../../base/column-types/codec.ts';
import { castKey } from '../../base/column-types/codec.ts';
import { valuesOf } from '../../base/column-types/field.ts';
import { copyColumn } from '../../base/copy.ts';
import { unique } from '../../base/lists.ts';
import type { MaybeAsync } from '../../base/maybe-async.ts';
import { andThen } from '../../base/maybe-async.ts';
import type { Data } from '../../base/sql.ts';
import { arrange } from '../../tables/query/arrange.ts';
import { compile, matching } from '../../tables/query/condition.ts';
import { leadsNowhere } from '../../tables/query/links.ts';
import { settle } from '../../tables/query/pending.ts';
import { isAlways } from '../../tables/query/query.ts';
import type { Wanted } from '../../tables/snapshot/key.ts';
import { hasCollection } from './joins.ts';
import type { Joined, Populated, Source } from './source.ts';

export const UNMATCHED = new Bypass('populate', 'a foreign key has no row that memory can match', { passing: true });

/** Each key of a `reference` must have its row, so the database is asked about one that memory lacks. */
type Lookup = Pick<Joined, 'from' | 'to' | 'reader' | 'reference'>;

/** For each owner, the rows that its join would match, before filters; null where its key is null. */
export function matchesOf(
  owners: readonly Data[],
  { from, to, reader, reference }: Lookup,
): MaybeAsync<(Data[] | null)[]> {
  const codecs = to.fields.map(reader.codecs);
  if (from.fields.length !== codecs.length) throw UNMATCHED;
  const places = new Map<Key, number>();
  const wanted: Wanted[] = [];
  const placeOf = owners.map((row) => {
    const values = valuesOf(from.fields, row);
    if (leadsNowhere(values)) return null;
    const cast = values.includes(undefined) ? undefined : castKey(codecs, values);
    if (cast === undefined || typeof cast === 'symbol') throw UNMATCHED;
    if (!places.has(cast)) places.set(cast, wanted.push({ values, cast }) - 1);
    return places.get(cast) as number;
  });
  return andThen(reader.byKeys(to, wanted, reference ? 'always' : 'never'), (found) => {
    // What becomes of an owner whose key leads nowhere depends on the join's type, and on those around it.
    if (reference && found.some((rows) => rows.length !== 1)) throw UNMATCHED;
    return placeOf.map((place) => (place === null ? null : found[place]));
  });
}

/** For each owner, the row that its reference joins, or null. */
export async function targetsOf(owners: readonly Data[], joined: Joined) {
  const condition = joined.on;
  const found = (await matchesOf(owners, joined)).map((rows) => rows?.[0] ?? null);
  if (joined.isInner && found.includes(null)) throw UNMATCHED;
  if (isAlways(condition)) return found;
  const distinct = unique(found).filter((row) => row !== null);
  const met = new Set(await settle(() => matching(distinct, compile(joined.reader, condition))));
  return found.map((row) => (row && met.has(row) ? row : null));
}

const reachesRowsMode = (joined: Joined): boolean =>
  joined.isInner && (joined.table.byRows || [...joined.children.values()].some(reachesRowsMode));

/** The inner joins that no condition stands for, as the rows of their tables may have to be fetched. */
export const lateJoins = ({ children }: Source) => [...children.values()].filter(reachesRowsMode);

/** The owners that the late joins would leave. */
export async function surviving(owners: readonly Data[], source: Source): Promise<readonly Data[]> {
  let left = owners;
  for (const joined of lateJoins(source)) {
    const targets = await targetsOf(left, joined);
    left = left.filter((_, i) => targets[i]);
    // No filter applies to such a table below, so this only looks for keys that lead nowhere.
    await surviving(
      unique(targets).filter((row) => row !== null),
      joined,
    );
  }
  return left;
}

/** Rows in memory, each beside the copy of it that MikroORM is given. */
export class Copies {
  readonly rows: Data[] = [];
  readonly copies: Data[] = [];

  add(row: Data, { project }: Pick<Populated, 'project'>): Data {
    const copy = project(row);
    this.rows.push(row);
    this.copies.push(copy);
    return copy;
  }
}

type Owners = { readonly rows: readonly Data[]; readonly copies: readonly Data[] };

/** `em` is the EntityManager that will hydrate all of the rows in turn, if one will. */
export async function stitch(owners: Owners, source: Source, em: EntityManager | undefined): Promise<void> {
  for (const joined of source.children.values()) await stitchJoin(owners, joined, em);
}

export async function stitchJoin(owners: Owners, joined: Joined, em: EntityManager | undefined): Promise<void> {
  const target = joined.prop.kind === ReferenceKind.MANY_TO_MANY ? joined.beyond : joined;
  if (!target.populated?.join.givesRows) return;
  const nested = await (joined.reference ? refer(owners, joined, em) : collect(owners, joined, target));
  if (target.children.size > 0) await stitch(nested, target, em);
}

async function refer({ rows, copies }: Owners, joined: Joined, em: EntityManager | undefined): Promise<Copies> {
  const { prop, meta, to } = joined;
  const populated = joined.populated as Populated;
  const targets = await targetsOf(rows, joined);
  // Once a new entity has been hydrated, its key is enough for the other owners, and far cheaper to take in.
  // But each owner adds itself to the collections below, and only hydrating those again takes it out.
  const allNew = em?.getUnitOfWork().getIdentityMap().getStore(meta.root).size === 0;
  const hydrated =
    allNew && !hasCollection(populated.join.children) && !prop.targetKey && to.fields.length === 1
      ? new Set<Data>()
      : undefined;
  const nested = new Copies();
  const joinedTo = (row: Data, target: Data | null) => {
    // Only SQL can have kept such an owner, so memory is behind it.
    if (!target && (joined.isInner || (joined.strict && row[prop.name] !== null))) throw UNMATCHED;
    if (!target) return null;
    // The database may hold two spellings of a key equal.
    if (populated.join.keyOnly || hydrated?.has(target)) {
      return copyColumn(to.fields.length === 1 ? to.fields[0].read(target) : row[prop.name]);
    }
    hydrated?.add(target);
    return nested.add(target, populated);
  };
  for (const [i, row] of rows.entries()) copies[i][prop.name] = joinedTo(row, targets[i]);
  return nested;
}

/** `first` is `target` too, unless it is a many-to-many's pivot. */
async function collect({ rows, copies }: Owners, first: Joined, target: Joined): Promise<Copies> {
  const populated = target.populated as Populated;
  const lists = await matchesOf(rows, first);
  const order = { terms: populated.terms, ties: 'ascending' } as const;
  const sorted = await settle(() => {
    const test = compile(first.reader, first.on);
    return lists.map((list) => arrange(first.reader, matching(list ?? [], test), order));
  });
  const members = first === target ? sorted : await beyondPivot(sorted, target);
  const nested = new Copies();
  for (const [i, list] of members.entries()) copies[i][first.prop.name] = list.map((row) => nested.add(row, populated));
  return nested;
}

/** For each list of pivot rows, their targets that the join leaves, each once. */
export async function beyondPivot(lists: readonly (readonly Data[])[], target: Joined): Promise<Data[][]> {
  const targets = (await targetsOf(lists.flat(), target)).values();
  return lists.map((list) => unique(list.map(() => targets.next().value ?? null)).filter((row) => row !== null));
}
