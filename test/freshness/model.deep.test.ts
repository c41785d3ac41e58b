import { expect, test } from 'vitest';
import { memoryStore } from '../../src/index.ts';
import { isMissing, OTHER_DATABASES } from '../support/databases.ts';
import { checkModel } from '../support/model.ts';

test('random histories stay within the staleness table on the PostgreSQL store', async () => {
  expect(await checkModel({ numRuns: 60 })).toBeGreaterThan(50);
});

test('random histories stay within the staleness table on the memory store', async () => {
  expect(await checkModel({ numRuns: 60, cache: { store: memoryStore() }, seesOutside: false })).toBeGreaterThan(50);
});

for (const store of [undefined, memoryStore()]) {
  test(`random histories stay within the staleness table in rows mode, on the ${store?.name ?? 'PostgreSQL'} store`, async () => {
    const table = { mode: 'rows', maxRows: 3, store };
    expect(await checkModel({ numRuns: 60, table, seesOutside: !store })).toBeGreaterThan(20);
  });
}

for (const database of OTHER_DATABASES) {
  test.skipIf(isMissing(database))(`random histories stay within the staleness table on ${database}`, async () => {
    expect(await checkModel({ database, numRuns: 30, seesOutside: false })).toBeGreaterThan(20);
  });
}
