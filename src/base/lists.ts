/** Puts each of `values` into `list`, at the matching one of `places`. */
export function assignAt<T>(list: T[], places: Iterable<number>, values: readonly T[]): T[] {
  let next = 0;
  for (const place of places) list[place] = values[next++];
  return list;
}

export const unique = <T>(items: Iterable<T>): T[] => [...new Set(items)];

/** For what every read runs: on short lists, V8's own `flatMap` and `flat` are slower. */
export function flatMap<T, R>(items: readonly T[], listFor: (item: T, i: number) => readonly R[]): R[] {
  const all: R[] = [];
  for (let i = 0; i < items.length; i++) for (const one of listFor(items[i], i)) all.push(one);
  return all;
}

/** Of an option that is one value, a list, or absent. */
export function toList(value: unknown): readonly unknown[] {
  if (value === undefined || value === null) return [];
  return Array.isArray(value) ? value : [value];
}

/** The items at these positions. */
export function pickAt<T>(items: readonly T[], positions: ArrayLike<number>): T[] {
  const picked = new Array<T>(positions.length);
  for (let i = 0; i < picked.length; i++) picked[i] = items[positions[i]];
  return picked;
}

/** The first position, from `from` up to `to`, from which `reached` holds. */
export function bisect<T>(
  items: ArrayLike<T>,
  [from, to]: readonly [number, number],
  reached: (item: T) => boolean,
): number {
  let [low, high] = [from, to];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (reached(items[middle])) high = middle;
    else low = middle + 1;
  }
  return low;
}
