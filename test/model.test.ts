import { expect, test } from 'vitest';
import { memoryStore } from '../src/index.ts';
import { checkModel } from './support/model.ts';

test('random histories stay within the staleness table on the PostgreSQL store', async () => {
  expect(await checkModel({ numRuns: 60 })).toBeGreaterThan(50);
});

test('random histories stay within the staleness table on the memory store', async () => {
  expect(await checkModel({ numRuns: 60, cache: { store: memoryStore() }, seesOutside: false })).toBeGreaterThan(50);
});
