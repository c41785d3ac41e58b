import { expect, test } from 'vitest';
import { isMissing, OTHER_DATABASES } from '../support/databases.ts';
import { checkReads } from '../support/differential.ts';
import { VERSION } from '../support/version.ts';

/** Before 6.6, a read with a filter on a relation keeps all its joins. */
const SHARE = VERSION < 6.6 ? 0.5 : 1;

test('random reads give what an uncached ORM gives, and many need no SQL', async () => {
  const tally = await checkReads({ numRuns: 3000 });
  expect(tally.served).toBeGreaterThan(0.4 * SHARE);
  expect(tally.unjoined).toBeGreaterThan(0.4 * SHARE);
  expect(tally.errors).toBeGreaterThan(50);
});

for (const database of OTHER_DATABASES) {
  test.skipIf(isMissing(database))(`random reads give what an uncached ORM gives on ${database}`, async () => {
    const tally = await checkReads({ database, numRuns: 1500 });
    expect(tally.served).toBeGreaterThan(0.25 * SHARE);
    expect(tally.unjoined).toBeGreaterThan(0.3 * SHARE);
  });
}

test('random reads give what an uncached ORM gives in rows mode', async () => {
  const tally = await checkReads({ numRuns: 2000, table: { mode: 'rows', maxRows: 6 } });
  expect(tally.served).toBeGreaterThan(0.05 * SHARE);
  expect(tally.unjoined).toBeGreaterThan(0.3 * SHARE);
});
