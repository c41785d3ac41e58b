import { expect, test } from 'vitest';
import { simulate } from '../support/simulation.ts';

// To replay one schedule: simulate({ from: seed, count: 1 }).
test('over 10 000 schedules no answer is too old, goes back or was never committed', async () => {
  const { failures, ...totals } = await simulate({ count: 10_000 });
  expect(failures.slice(0, 5), `${failures.length} schedules failed`).toEqual([]);
  expect(totals.fromMemory).toBeGreaterThan(10_000);
  expect(totals.stale).toBeGreaterThan(1000);
  expect(totals.crashes).toBeGreaterThan(1000);
});

test('the simulation catches a writer that changes the version before it commits', async () => {
  const { failures } = await simulate({ count: 2000, fault: 'bump before commit' });
  expect(failures).toContainEqual(expect.stringMatching(/^seed \d+: an answer older than its bound/));
});
