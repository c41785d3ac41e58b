import { expect, test } from 'vitest';
import { CATALOG } from '../../support/catalog.ts';
import { checkReads } from '../../support/differential.ts';
import { ORCHARD } from '../../support/orchard.ts';
import { checkRepeats } from '../../support/repeated-reads.ts';

// A sample for everyday work. The long runs, on every database, are in differential.deep.test.ts.
test.each([
  ['most kinds of column and relation', CATALOG],
  ['UUID and text keys, no key, virtual entities and filtered relations', ORCHARD],
])('a hundred random reads give what an uncached ORM gives, with %s', async (_, model) => {
  const counts = await checkReads({ numRuns: 100, seed: 20261223, model });
  expect(counts.repeated).toBeGreaterThan(0.7);
  expect(counts.scanned).toBeGreaterThan(1);
});

test('repeated reads and queries, with writes between, give what an uncached ORM gives', async () => {
  const counts = await checkRepeats({ groups: 12 });
  expect(counts.writes).toBeGreaterThan(5);
  expect(counts.reused).toBeGreaterThan(10);
});
