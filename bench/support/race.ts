import { setImmediate as nextTurn } from 'node:timers/promises';
import { percentile } from './figures.ts';

/** Nanoseconds per operation. A case runs `count` operations in a loop of its own, and returns how many succeeded. */
async function time(name, run, count) {
  await nextTurn();
  const started = performance.now();
  const result = await run(count);
  const elapsed = result.elapsed ?? performance.now() - started;
  if ((result.done ?? result) !== count) throw new Error(`'${name}' gave a wrong answer`);
  return (elapsed * 1e6) / count;
}

/** Runs the cases in turn, each for about `ms` per round, or `count` times. Returns every round's nanoseconds, by case. */
export async function race(cases, { rounds, ms, count: fixed = 1, warmUp = 3 }) {
  const entries = Object.entries(cases).filter(([name]) => name.match(process.env.CASES ?? ''));
  const counts = new Map(entries.map(([name]) => [name, fixed]));
  for (let round = 0; round < warmUp && ms; round++) {
    for (const [name, run] of entries) {
      let count = counts.get(name);
      let each = await time(name, run, count);
      for (; each * count < ms * 2e5; each = await time(name, run, count)) count *= 4;
      counts.set(name, Math.ceil((ms * 1e6) / each));
    }
  }
  const samples = Object.fromEntries(entries.map(([name]) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, run] of round % 2 ? entries.toReversed() : entries) {
      samples[name].push(await time(name, run, counts.get(name)));
    }
  }
  return samples;
}

/** The median, with the quartiles as its spread. */
export const summary = (values) => ({
  median: percentile(values, 50),
  low: percentile(values, 25),
  high: percentile(values, 75),
});

/** Round by round, so that what slowed both cases cancels out. */
export const ratio = (ours, theirs) => summary(ours.map((value, round) => value / theirs[round]));
