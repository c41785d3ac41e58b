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
  rows: readonly ResultRow[],
  empty: MeasureValues,
): ResultRow[] {
  const ranksOf = (groupKeys: readonly (GroupKey | undefined)[]) => groupKeys.map((key) => key?.rank).join();
  const others = rows.map(({ groupKeys }) =>
    groupKeys.map((key, i) => (groups[i].period?.fillsGaps ? undefined : key)),
  );
  let all = groups.every(({ period }) => period?.fillsGaps)
    ? [groups.map(() => undefined as GroupKey | undefined)]
    : [...new Map(others.map((groupKeys) => [ranksOf(groupKeys), groupKeys])).values()];
  for (const [i, { period }] of groups.entries()) {
    if (!period?.fillsGaps) continue;
    const numbers = period.numbersToShow(rows.map(({ groupKeys }) => groupKeys[i].rank).filter(Number.isFinite));
    all = all.flatMap((groupKeys) => numbers.map((rank) => groupKeys.with(i, { cells: [rank], rank })));
  }
  const present = new Set(rows.map(({ groupKeys }) => ranksOf(groupKeys)));
  const missing = all.filter((groupKeys) => !present.has(ranksOf(groupKeys)));
  return [...rows, ...missing.map((groupKeys) => ({ groupKeys: groupKeys as GroupKey[], values: empty }))].sort(
    byRanks,
  );
}

function byRanks({ groupKeys: a }: ResultRow, { groupKeys: b }: ResultRow): number {
  const at = a.findIndex(({ rank }, i) => rank !== b[i].rank);
  return at === -1 ? 0 : a[at].rank - b[at].rank;
}
