/** Writes each of `values` into `list`, at the corresponding index from `places`. Returns `list`. */
export function assignAt<T>(list: T[], places: Iterable<number>, values: readonly T[]): T[] {
  let next = 0;
  for (const place of places) list[place] = values[next++];
  return list;
}

export const unique = <T>(items: Iterable<T>): T[] => [...new Set(items)];

/** `Array.flatMap` for code that runs on every read. V8's own `flatMap` and `flat` are slower on short lists. */
export function flatMap<T, R>(items: readonly T[], listFor: (item: T, i: number) => readonly R[]): R[] {
  const all: R[] = [];
  for (let i = 0; i < items.length; i++) for (const one of listFor(items[i], i)) all.push(one);
  return all;
}

/** Normalises an option that may be one value, a list or absent. */
export function toList(value: unknown): readonly unknown[] {
  if (value === undefined || value === null) return [];
  return Array.isArray(value) ? value : [value];
}

/** Returns the items at these positions. */
export function pickAt<T>(items: readonly T[], positions: ArrayLike<number>): T[] {
  const picked = new Array<T>(positions.length);
  for (let i = 0; i < picked.length; i++) picked[i] = items[positions[i]];
  return picked;
}

/** A binary search: finds the first position in `[from, to)` whose item is `reached`, or returns `to`. */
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
