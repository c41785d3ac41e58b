// Adds rows to the result of `calculate` for the periods that have no data, where `from` or `to` asks for that.
import type { MeasureValues } from '../values.ts';
import type { ResolvedGroup } from './groups.ts';

/** A result row's value for one item of `groupBy`. */
export interface GroupKey {
  /** The driver's raw value for each of the group's columns, or the number of a period. */
  readonly cells: readonly unknown[];
  /** The value's position in the database's order, so that added rows can be sorted in. For a period, its number. */
  readonly rank: number;
}

export interface ResultRow {
  readonly groupKeys: readonly GroupKey[];
  readonly values: MeasureValues;
}

/**
 * Gives every period a row, for each combination of the other groups that has any rows. If there are no other groups,
 * that is done even for an empty result. Added rows get the values `empty`.
 */
export function fillEmptyPeriods(
  groups: readonly ResolvedGroup[],
  lines: readonly ResultRow[],
  empty: MeasureValues,
): ResultRow[] {
  const ranksOf = (places: readonly (GroupKey | undefined)[]) => places.map((place) => place?.rank).join();
  const others = lines.map(({ groupKeys: places }) =>
    places.map((place, i) => (groups[i].period?.fillsGaps ? undefined : place)),
  );
  let all = groups.every(({ period }) => period?.fillsGaps)
    ? [groups.map(() => undefined as GroupKey | undefined)]
    : [...new Map(others.map((places) => [ranksOf(places), places])).values()];
  for (const [i, { period }] of groups.entries()) {
    if (!period?.fillsGaps) continue;
    const numbers = period.numbersToShow(lines.map(({ groupKeys: places }) => places[i].rank).filter(Number.isFinite));
    all = all.flatMap((places) => numbers.map((rank) => places.with(i, { cells: [rank], rank })));
  }
  const present = new Set(lines.map(({ groupKeys: places }) => ranksOf(places)));
  const missing = all.filter((places) => !present.has(ranksOf(places)));
  return [...lines, ...missing.map((places) => ({ groupKeys: places as GroupKey[], values: empty }))].sort(byRanks);
}

function byRanks({ groupKeys: a }: ResultRow, { groupKeys: b }: ResultRow): number {
  const at = a.findIndex(({ rank }, i) => rank !== b[i].rank);
  return at === -1 ? 0 : a[at].rank - b[at].rank;
}
