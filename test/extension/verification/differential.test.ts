import { expect, test } from 'vitest';
import { CATALOG } from '../../support/catalog.ts';
import { checkReads } from '../../support/differential.ts';
import { ORCHARD } from '../../support/orchard.ts';

const { READ_SEED = 20261225, READS = 60 } = process.env;

// Memory's rows are not shaped quite as the driver's are. Only what an application could see may count as a difference.
test.each([
  ['verify', { cache: { verify: 1 }, model: CATALOG }],
  ['shadow', { cache: { shadow: true }, model: ORCHARD }],
])('random reads under %s give what an uncached ORM gives, and no mismatch but of order', async (_, options) => {
  const { verified } = await checkReads({ numRuns: Number(READS), seed: Number(READ_SEED), ...options });
  expect(verified).toBeGreaterThan(Number(READS));
});
