/** Puts each of `values` into `list`, at the matching one of `places`. */
export function fillIn<T>(list: T[], places: Iterable<number>, values: readonly T[]): T[] {
  let next = 0;
  for (const place of places) list[place] = values[next++];
  return list;
}

export const unique = <T>(items: Iterable<T>): T[] => [...new Set(items)];
