// Long computations, written once, that are either run at once or spread over turns of the event loop.
import { performance } from 'node:perf_hooks';
import { nextTurn } from './clock.ts';

/** It yields wherever it can be paused. */
export type PausableWork<T> = Generator<void, T, void>;

/** So many rows take a millisecond or less. */
export const ROWS_PER_STEP = 1024;
/** For all the work that is under way together. */
const TURN_MS = 5;
let underWay = 0;

export function runToEnd<T>(work: PausableWork<T>): T {
  for (;;) {
    const step = work.next();
    if (step.done) return step.value;
  }
}

export async function runInTurns<T>(work: PausableWork<T>): Promise<T> {
  underWay++;
  try {
    for (;;) {
      await nextTurn();
      const until = performance.now() + TURN_MS / underWay;
      do {
        const step = work.next();
        if (step.done) return step.value;
      } while (performance.now() < until);
    }
  } finally {
    underWay--;
  }
}

/** As `items.map`. Undefined as soon as `convert` gives that. */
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

/** The positions of the items that pass `test`. */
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

/** Merges each two neighbouring runs of `width` positions. */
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

/** A stable sort. `positions` is used up. */
export function* mergeSort(positions: Uint32Array, order: PositionComparator): PausableWork<Uint32Array> {
  for (let start = 0; start < positions.length; start += ROWS_PER_STEP) {
    positions.subarray(start, start + ROWS_PER_STEP).sort(order);
    yield;
  }
  let runs = positions;
  for (let width = ROWS_PER_STEP; width < runs.length; width *= 2) runs = yield* mergeRuns(runs, width, order);
  return runs;
}
