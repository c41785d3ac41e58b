import { expect, test } from 'vitest';
import { TTL } from '../support/blog.ts';
import { scans, terms } from '../support/tenants.ts';

/** Too large for one snapshot, so each tenant has its own. They are loaded a second apart, and so come due apart. */
async function staggered() {
  const world = await terms({ table: { maxRows: 5 } });
  for (const tenant of [1, 2, 3]) {
    await world.byCode(tenant).find('c0');
    world.clock.advance(1000);
  }
  world.clock.advance(TTL - 3000);
  return { ...world, first: async (tenant) => (await world.byCode(tenant).find('c0'))?.id };
}

test('a fingerprint is read once per ttl, whenever its snapshots come due', async () => {
  const { first, clock, sent, stats } = await staggered();
  const statements = await sent(async () => {
    for (let step = 0; step < 3 * 60; step++) {
      for (const tenant of [1, 2, 3]) await first(tenant);
      clock.advance(1000);
    }
  });
  expect([statements.length, scans(statements).length, stats().loads]).toEqual([3, 3, 3]);
});

test("a snapshot that another's fingerprint has confirmed is good for ttl from when that was read", async () => {
  const { first, clock, sql } = await staggered();
  await first(1);
  await sql('delete from term where id = 4');
  clock.advance(TTL - 1);
  expect(await first(2)).toBe(4);
  clock.advance(1);
  expect(await first(2)).toBeUndefined();
});

test('a write that may have reached the table forgets the cached fingerprint', async () => {
  const { first, orm, clock, sql } = await staggered();
  await sql(
    `create function wipe() returns void language plpgsql as $$ begin execute 'delete from te' || 'rm'; end $$`,
  );
  await first(1);
  clock.advance(2000);
  await orm.em.fork().execute('select wipe()');
  expect([await first(2), await first(3)]).toEqual([undefined, undefined]);
});

test('a fingerprint read that is under way is shared, and one that fails is not', async () => {
  const { first, clock, pauseAfter, failNext, sent } = await staggered();
  const paused = pauseAfter(/hashtextextended/);
  const statements = await sent(async () => {
    const one = first(1);
    await paused.reached;
    clock.advance(1000);
    const two = first(2);
    paused.resume();
    expect([await one, await two]).toEqual([1, 4]);
  });
  expect(statements).toHaveLength(1);

  clock.advance(TTL);
  failNext(/hashtextextended/);
  expect(await Promise.all([1, 2, 3].map(first))).toEqual([1, 4, 7]);
});
