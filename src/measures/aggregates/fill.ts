// Puts in the periods that have no rows.
import type { Values } from '../values.ts';
import type { Group } from './groups.ts';

/** A row's place in one group. */
export interface Place {
  /** What the driver gave; for a period, its number. */
  readonly cells: readonly unknown[];
  /** Orders places as the database does. A period's is its number. */
  readonly rank: number;
}

export interface Line {
  readonly places: readonly Place[];
  readonly values: Values;
}

/** Each combination of the other groups that has rows gets every period. With no other groups, there is always one. */
export function fill(groups: readonly Group[], lines: readonly Line[], empty: Values): Line[] {
  const ranksOf = (places: readonly (Place | undefined)[]) => places.map((place) => place?.rank).join();
  const others = lines.map(({ places }) => places.map((place, i) => (groups[i].period?.fills ? undefined : place)));
  let all = groups.every(({ period }) => period?.fills)
    ? [groups.map(() => undefined as Place | undefined)]
    : [...new Map(others.map((places) => [ranksOf(places), places])).values()];
  for (const [i, { period }] of groups.entries()) {
    if (!period?.fills) continue;
    const numbers = period.filled(lines.map(({ places }) => places[i].rank).filter(Number.isFinite));
    all = all.flatMap((places) => numbers.map((rank) => places.with(i, { cells: [rank], rank })));
  }
  const present = new Set(lines.map(({ places }) => ranksOf(places)));
  const missing = all.filter((places) => !present.has(ranksOf(places)));
  return [...lines, ...missing.map((places) => ({ places: places as Place[], values: empty }))].sort(byRanks);
}

function byRanks({ places: a }: Line, { places: b }: Line): number {
  const at = a.findIndex(({ rank }, i) => rank !== b[i].rank);
  return at === -1 ? 0 : a[at].rank - b[at].rank;
}
