import { expect, test } from 'vitest';
import { cachedOnly } from '../../../src/index.ts';
import { TTL } from '../../support/blog.ts';
import { schemas } from '../../support/tenants.ts';

const ways = {
  finder: ({ finder }, schema) => finder(schema).find(1),
  EntityManager: ({ emOf, Plan }, schema) => emOf(schema).findOne(Plan, 1),
};

for (const [name, read] of Object.entries(ways)) {
  test(`tenants that take turns past maxSnapshots cost a statement each, and no load (${name})`, async () => {
    const world = await schemas(12, { maxSnapshots: 3 });
    const round = async () => {
      for (const schema of world.names) expect((await cachedOnly(() => read(world, schema))).owner).toBe(schema);
    };
    await round();
    for (let i = 0; i < 20; i++) expect(await world.sent(round)).toHaveLength(9);
    expect(world.stats()).toMatchObject({ loads: 3, snapshots: 3, bypasses: { 'max-snapshots': 21 * 9 } });
  });

  test(`a busy tenant evicts an idle one, and stays (${name})`, async () => {
    const world = await schemas(12, { maxSnapshots: 2 });
    for (const schema of world.names) await read(world, schema);
    for (let i = 0; i < 50; i++) await read(world, 't1');
    for (let i = 0; i < 50; i++) await read(world, 't9');
    for (const schema of [...world.names, ...world.names]) await read(world, schema);
    expect(await world.sent(() => Promise.all(['t1', 't9'].map((schema) => read(world, schema))))).toEqual([]);
    expect(world.stats()).toMatchObject({ loads: 3, snapshots: 2 });
  });
}

test('a tenant that was busy long ago is evicted', async () => {
  const { finder, clock } = await schemas(2, { maxSnapshots: 1 });
  for (let i = 0; i < 5000; i++) await finder('t0').find(1);
  for (let i = 0; i < 20; i++) await finder('t1').find(1);
  expect(finder('t1').loaded).toBe(false);
  clock.advance(15 * 60_000);
  for (let i = 0; i < 20; i++) await finder('t1').find(1);
  expect([finder('t0').loaded, finder('t1').loaded]).toEqual([false, true]);
});

test('load() gets a tenant admitted, and peek() does not', async () => {
  const { finder, stats } = await schemas(4, { maxSnapshots: 2 });
  for (const schema of ['t0', 't1', 't0', 't1']) await finder(schema).find(1);
  for (let i = 0; i < 100; i++) expect(finder('t2').peek(1)).toBeUndefined();
  expect(finder('t0').loaded && finder('t1').loaded).toBe(true);
  for (const schema of ['t2', 't3']) await finder(schema).load();
  expect(['t2', 't3'].map((schema) => finder(schema).peek(1)?.owner)).toEqual(['t2', 't3']);
  expect(stats().snapshots).toBe(2);
});

test('an evicted tenant sees what is written afterwards, a migration too', async () => {
  const { finder, sql, clock } = await schemas(2, { maxSnapshots: 1 });
  for (let i = 0; i < 3; i++) await finder('t0').find(1);
  await finder('t1').load();
  await sql(`alter table t0.plan alter id type bigint; update t0.plan set owner = 'new'`);
  expect((await finder('t0').find(1)).owner).toBe('new');
  await sql(`alter table t0.plan alter id type numeric; insert into t0.plan values (2, 'two')`);
  clock.advance(TTL);
  expect((await finder('t0').findMany([2, 1, 3])).map((row) => row?.owner)).toEqual(['two', 'new', undefined]);
});
