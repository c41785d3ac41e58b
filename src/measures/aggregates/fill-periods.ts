// Puts in the periods that have no rows.
import type { MeasureValues } from '../values.ts';
import type { ResolvedGroup } from './groups.ts';

/** A row's place in one group. */
export interface GroupKey {
  /** What the driver gave; for a period, its number. */
  readonly cells: readonly unknown[];
  /** Orders places as the database does. A period's is its number. */
  readonly rank: number;
}

export interface ResultRow {
  readonly groupKeys: readonly GroupKey[];
  readonly values: MeasureValues;
}

/** Each combination of the other groups that has rows gets every period. With no other groups, there is always one. */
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
