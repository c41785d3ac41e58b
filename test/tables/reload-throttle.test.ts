import { expect, test } from 'vitest';
import { cachedOnly, testing } from '../../src/index.ts';
import { terms } from '../support/tenants.ts';

/** 5 000 rows. A cycle is one write, then some reads, each of which must see it. */
async function busyTable(options) {
  const world = await terms({ tenants: 1, rows: 5000, filters: {}, ...options });
  const { Term, orm, clock } = world;
  let written = 0;
  const byFinder = () => Term.finderCache().find(1);
  const cycles = async (count, { reads = 10, pause = 5, read = byFinder } = {}) => {
    for (let i = 0; i < count; i++) {
      await orm.em.fork().nativeUpdate(Term, 1, { code: `w${++written}` });
      for (let r = 0; r < reads; r++) expect((await read()).code).toBe(`w${written}`);
      clock.advance(pause);
    }
  };
  return { ...world, cycles, finder: Term.finderCache() };
}

for (const way of ['finder', 'EntityManager']) {
  test(`a table that is written often goes to SQL until it is quiet, with one hint (${way})`, async () => {
    const { Term, orm, cycles, finder, stats, warnings, sent, clock } = await busyTable();
    const read = () => (way === 'finder' ? finder.find(1) : orm.em.fork().findOne(Term, 1));
    for (let spell = 0; spell < 2; spell++) {
      const before = stats().loads;
      await cycles(10, { read });
      expect(stats().loads - before).toBeLessThan(8);
      expect(await sent(() => cycles(5, { read }))).toHaveLength(5 * 11);
      await cachedOnly(() => cycles(1, { read }));
      clock.advance(1000);
      await read();
      expect(await sent(read)).toEqual([]);
    }
    expect(Object.keys(stats().bypasses)).toEqual(['often-written']);
    expect(warnings).toEqual([expect.stringMatching(/often-written: Term .* stop caching it/)]);
    expect(stats().lastError).toBeUndefined();
  });
}

test('warm(), load() and reads of the whole table still load it', async () => {
  const { cycles, finder, cache, sent } = await busyTable();
  await cycles(10);
  for (const load of [() => cache.warm(), () => finder.load(), () => finder.snapshot()]) {
    await cycles(1);
    expect(finder.loaded).toBe(false);
    await load();
    expect(await sent(() => finder.find(1))).toEqual([]);
  }
});

test('enough reads without a write bring it back, however little time passes', async () => {
  const { cycles, finder } = await busyTable();
  await cycles(10);
  await cycles(1, { reads: 120, pause: 0 });
  expect(finder.loaded).toBe(true);
});

const harmless = {
  'written now and then': { reads: 1, pause: 2000 },
  'read far more often than it is written': { reads: 200, pause: 0 },
};
for (const [name, pace] of Object.entries(harmless)) {
  test(`a table that is ${name} is reloaded each time`, async () => {
    const { cycles, stats, warnings } = await busyTable();
    await cycles(12, pace);
    expect([stats().loads, stats().bypasses, warnings]).toEqual([12, {}, []]);
  });
}

test('many writes with no read between them are one change', async () => {
  const { cycles, stats } = await busyTable();
  await cycles(1);
  await cycles(30, { reads: 0 });
  await cycles(1);
  expect([stats().loads, stats().bypasses]).toEqual([2, {}]);
});

test("another process's writes count too", async () => {
  const { finder, sql, clock, stats } = await busyTable({ table: { ttl: 10 } });
  for (let i = 0; i < 20; i++) {
    await sql(`update term set code = 'w${i}' where id = 1`);
    clock.advance(10);
    expect((await finder.find(1)).code).toBe(`w${i}`);
  }
  expect(stats().loads).toBeLessThan(8);
});

test('rows that stand by for an outage are kept up to date', async () => {
  const { finder, sql, clock, stats } = await busyTable({ table: { ttl: 10, staleIfError: 60_000 } });
  for (let i = 0; i < 10; i++) {
    await sql(`update term set code = 'w${i}' where id = 1`);
    clock.advance(10);
    await finder.find(1);
  }
  expect([stats().loads, stats().bypasses]).toEqual([10, {}]);
});

test('reset() and testing() begin anew', async () => {
  const { cycles, finder, cache } = await busyTable();
  const isHeld = async () => (await finder.find(1)) && finder.loaded;
  await cycles(10);
  expect([await isHeld(), await testing(isHeld)]).toEqual([false, true]);
  cache.reset();
  expect(await isHeld()).toBe(true);
});
