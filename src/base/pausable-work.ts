// Long computations over rows, written as generators. The same code can then run to its end at once, or be spread over
// turns of the event loop so that it does not block other requests.
import { performance } from 'node:perf_hooks';
import { nextTurn } from './clock.ts';

/** A computation that yields wherever it can be paused. */
export type PausableWork<T> = Generator<void, T, void>;

/** The rows to process between two yields. This many take a millisecond or less. */
export const ROWS_PER_STEP = 1024;
/** The time per turn of the event loop that all running computations share. */
const TURN_MS = 5;
let runningCount = 0;

export function runToEnd<T>(work: PausableWork<T>): T {
  for (;;) {
    const step = work.next();
    if (step.done) return step.value;
  }
}

export async function runInTurns<T>(work: PausableWork<T>): Promise<T> {
  runningCount++;
  try {
    for (;;) {
      await nextTurn();
      const until = performance.now() + TURN_MS / runningCount;
      do {
        const step = work.next();
        if (step.done) return step.value;
      } while (performance.now() < until);
    }
  } finally {
    runningCount--;
  }
}

/** Maps the items as `Array.map` does, but gives up and returns undefined as soon as `convert` returns undefined. */
export function* mapAllDefined<T, R>(
  items: readonly T[],
  convert: (item: T) => R | undefined,
): PausableWork<R[] | undefined> {
  const all: R[] = [];
  for (let i = 0; i < items.length; i++) {
    const one = convert(items[i]);
    if (one === undefined) return undefined;
    if (all.push(one) % ROWS_PER_STEP === 0) yield;
  }
  return all;
}

/** Returns the positions of the items that pass `test`. */
export function* positionsWhere<T>(
  items: readonly T[],
  test: (item: T, position: number) => boolean,
): PausableWork<Uint32Array> {
  const positions = new Uint32Array(items.length);
  let count = 0;
  for (let i = 0; i < items.length; i++) {
    if (test(items[i], i)) positions[count++] = i;
    if (i % ROWS_PER_STEP === 0) yield;
  }
  return positions.slice(0, count);
}

export type PositionComparator = (a: number, b: number) => number;

/** One pass of a merge sort: merges each pair of neighbouring sorted runs of `width` positions. */
function* mergeRuns(runs: Uint32Array, width: number, order: PositionComparator): PausableWork<Uint32Array> {
  const merged = new Uint32Array(runs.length);
  for (let start = 0; start < runs.length; start += 2 * width) {
    const [middle, end] = [Math.min(start + width, runs.length), Math.min(start + 2 * width, runs.length)];
    let [left, right] = [start, middle];
    for (let at = start; at < end; at++) {
      const takesLeft = right === end || (left < middle && order(runs[left], runs[right]) <= 0);
      merged[at] = runs[takesLeft ? left++ : right++];
      if (at % ROWS_PER_STEP === 0) yield;
    }
  }
  return merged;
}

/** A stable sort of row positions. It overwrites `positions`, so use only the result. */
export function* mergeSort(positions: Uint32Array, order: PositionComparator): PausableWork<Uint32Array> {
  for (let start = 0; start < positions.length; start += ROWS_PER_STEP) {
    positions.subarray(start, start + ROWS_PER_STEP).sort(order);
    yield;
  }
  let runs = positions;
  for (let width = ROWS_PER_STEP; width < runs.length; width *= 2) runs = yield* mergeRuns(runs, width, order);
  return runs;
}
