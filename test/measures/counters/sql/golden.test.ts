// What runs in users' databases, so that a change to it shows in a diff. `npm test -- -u` rewrites the files.
import { expect, test } from 'vitest';
import { counters } from '../../../../src/counters.ts';
import { stallWorld } from '../../../support/stall.ts';

const GOLDEN = {
  count: ['Category', { productCount: { count: 'products' } }],
  'two-level-sum': ['Category', { revenue: { sum: 'products.sales.total' } }],
  pivot: ['Tag', { productCount: { count: 'products' } }],
  ledger: ['Category', { held: { count: 'products', storage: 'ledger' }, visits: { manual: true } }],
};

test('the SQL of each kind of counter is as its file has it', async () => {
  const world = await stallWorld({ install: false });
  const endings = new Set();
  for (const [name, [owner, measures]] of Object.entries(GOLDEN)) {
    const { up } = await counters(world[owner], measures).sql(world.orm);
    await expect(`${up}\n`).toMatchFileSnapshot(`golden/${name}.sql`);
    endings.add(up.slice(up.indexOf('/* The rest is the same')));
  }
  expect(endings.size).toBe(1);
});
