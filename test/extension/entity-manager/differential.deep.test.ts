import { expect, onTestFinished, test, vi } from 'vitest';
import { isMissing, OTHER_DATABASES } from '../../support/databases.ts';
import { checkReads } from '../../support/differential.ts';
import { ORCHARD } from '../../support/orchard.ts';
import { checkRepeats } from '../../support/repeated-reads.ts';
import { VERSION } from '../../support/version.ts';

/** Before 6.6, a read with a filter on a relation keeps all its joins, and a many-to-many is loaded by SQL. */
const [SHARE, REPEATED] = VERSION < 6.6 ? [0.25, 0.75] : [1, 0.95];

const { READ_SEED, READS } = process.env;
const run = (numRuns, more) =>
  checkReads({ numRuns: Number(READS ?? numRuns), seed: READ_SEED && Number(READ_SEED), ...more });

test('random reads give what an uncached ORM gives, and those of cached tables send nothing when repeated', async () => {
  const counts = await run(2400);
  expect(counts.repeated).toBeGreaterThanOrEqual(REPEATED);
  expect(counts.served).toBeGreaterThan(0.6 * SHARE);
  expect(counts.spared).toBeGreaterThan(0.6 * SHARE);
  expect(counts.errors).toBeGreaterThan(50);
  expect(counts.scanned).toBeGreaterThan(0.08 * SHARE * counts.cached);
});

const ODD = 'with UUID and text keys, no key, virtual entities and filtered relations';

test(`random reads give what an uncached ORM gives ${ODD}`, async () => {
  const counts = await run(1200, { model: ORCHARD });
  // A stream is never kept, and memory can evaluate fewer of this model's.
  expect(counts.repeated).toBeGreaterThan(REPEATED - 0.07);
  expect(counts.served).toBeGreaterThan(0.4 * SHARE);
  expect(counts.scanned).toBeGreaterThan(0.08 * SHARE * counts.cached);
});

for (const database of OTHER_DATABASES) {
  test.skipIf(isMissing(database))(`random reads give what an uncached ORM gives on ${database}`, async () => {
    const counts = await run(700, { database });
    expect(counts.repeated).toBeGreaterThan(REPEATED - 0.05);
    expect(counts.served).toBeGreaterThan(0.4 * SHARE);
    expect(counts.spared).toBeGreaterThan(0.6 * SHARE);
  });

  test.skipIf(isMissing(database))(`random reads give what an uncached ORM gives on ${database}, ${ODD}`, async () => {
    expect((await run(300, { database, model: ORCHARD })).repeated).toBeGreaterThan(REPEATED - 0.1);
  });
}

test('random reads give what an uncached ORM gives where times are local, and filters join nothing', async () => {
  vi.stubEnv('TZ', 'Europe/Oslo');
  onTestFinished(() => vi.unstubAllEnvs());
  const counts = await run(700, { orm: { forceUtcTimezone: false, autoJoinRefsForFilters: false } });
  expect(counts.repeated).toBeGreaterThan(REPEATED - 0.05);
});

test('random reads give what an uncached ORM gives in rows mode', async () => {
  const counts = await run(1000, { table: { mode: 'rows', maxRows: 6 } });
  expect(counts.served).toBeGreaterThan(0.01 * SHARE);
  expect(counts.unjoined).toBeGreaterThan(0.25 * SHARE);
});

test(`random reads give what an uncached ORM gives in rows mode, ${ODD}`, async () => {
  const counts = await run(200, { model: ORCHARD, table: { mode: 'rows', maxRows: 6 } });
  expect(counts.unjoined).toBeGreaterThan(0.1 * SHARE);
});

for (const [name, more] of [
  ['', {}],
  [`, ${ODD}`, { model: ORCHARD }],
  [', with a share of them verified', { cache: { verify: 0.3 }, groups: 30 }],
  ...OTHER_DATABASES.map((database) => [`, on ${database}`, { database, groups: 20 }]),
]) {
  test.skipIf(more.database && isMissing(more.database))(
    `repeated reads and queries, with writes between, give what an uncached ORM gives${name}`,
    async () => {
      const groups = READS ? Math.ceil(READS / 40) : (more.groups ?? 60);
      const counts = await checkRepeats({ ...more, groups, seed: READ_SEED && Number(READ_SEED) });
      expect(counts.writes).toBeGreaterThan(groups / 2);
      expect(counts.reused).toBeGreaterThan(groups * SHARE);
      expect(counts.shared).toBeGreaterThan((groups / 2) * SHARE);
    },
  );
}
