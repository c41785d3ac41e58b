import { expect, test } from 'vitest';
import { memoryStore } from '../src/index.ts';
import { checkModel } from './support/model.ts';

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
