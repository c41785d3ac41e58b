import { expect, test } from 'vitest';
import { checkReads } from '../support/differential.ts';

// A sample for everyday work. The long runs, on every database, are in differential.deep.test.ts.
test('a few hundred random reads give what an uncached ORM gives', async () => {
  const tally = await checkReads({ numRuns: 200, seed: 20261223 });
  expect(tally.repeated).toBeGreaterThan(0.7);
});
