// Uses in which the cache could cost more than it saves. The times are in bench/; these count statements.
import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached } from '../../src/index.ts';
import { twinWorld } from '../support/catalog-world.ts';
import { id, plans, TTL, text } from '../support/plans.ts';
import { startProxy } from '../support/proxy.ts';
import { tariffs } from '../support/tariffs.ts';
import { scans } from '../support/tenants.ts';
import { createWorld, nextEvent } from '../support/world.ts';

const morePlans = (count) => `insert into plan select i, 'c' || i from generate_series(3, ${count}) i;`;

describe('checks are weighed against the reads that they spare', () => {
  const HISTORY = `create table history (id int);
    create function keep() returns trigger language plpgsql as $$
      begin execute format('insert into %I values ($1)', 'history') using new.id; return new; end $$;
    create trigger keep after insert on event for each row execute function keep()`;

  test.each([{}, { staleIfError: TTL }])('where each request makes every table due: %o', async (table) => {
    const { orm, Event, code, cache, clock, sent } = await plans({ table, seed: morePlans(20_000) + HISTORY });
    await cache.warm();
    let written = 0;
    const requests = async (count) => {
      for (let i = 0; i < count; i++) {
        await orm.em.fork().insert(Event, { id: ++written });
        expect(await code()).toBe('free');
        clock.advance(5);
      }
    };
    await requests(10);
    expect(scans(await sent(() => requests(20)))).toEqual([]);
    clock.advance(1000);
    await code();
    expect([await sent(code), cache.stats().Plan.loads]).toEqual([[], 1]);
  });

  test('where a small table that is often written is joined to a large one', async () => {
    const { sql, cache, fork, same, Plan } = await tariffs();
    await sql(`insert into currency (id, code, region_id) select i, 'c' || i, 1 from generate_series(2, 20000) i`);
    cache.reset();
    const request = async (price) => {
      await fork().nativeUpdate(Plan, 1, { price });
      return same((em, entities) => em.findOne(entities.Plan, 1, { populate: ['currency'], strategy: 'joined' }));
    };
    for (let i = 0; i < 10; i++) await request(i);
    expect(await request(10)).toEqual([expect.not.stringMatching(/hashtextextended/)]);
  });

  test('with a ttl of 0', async () => {
    const { code, sent } = await plans({ table: { ttl: 0 }, seed: morePlans(20_000) });
    for (let i = 0; i < 10; i++) await code();
    expect(await sent(code)).toEqual([expect.stringContaining('"id" = ')]);
  });
});

/** Cached tables `t0` and up, with as many rows as `sizes` says. */
async function manyTables(sizes, options) {
  const entities = sizes.map((_, i) => cached(new EntitySchema({ name: `T${i}`, properties: { id } })));
  const seed = sizes.map((size, i) => `insert into t${i} select generate_series(1, ${size});`).join('');
  return { entities, ...(await createWorld({ entities, seed, ...options })) };
}

const tablesIn = (sql) => [...new Set(sql.match(/(?<=from ")t\d+/g))];

test('a check takes along only a few small tables, and none that is large even if it is wanted', async () => {
  const { entities, cache, clock, sent } = await manyTables([1, 15_000, 15_000, ...Array(12).fill(10)]);
  const find = (i) => entities[i].finderCache().find(1);
  await cache.warm();
  clock.advance(TTL);
  const [own, large] = (await sent(() => Promise.all([find(0), find(1)]))).map(tablesIn).sort();
  expect([own.length, own.filter((name) => ['t1', 't2'].includes(name)), large]).toEqual([6, [], ['t1']]);
});

test('no reader waits to learn whether a table is still past maxRows', async () => {
  const { code, cache, clock, sql, pauseAfter, log } = await plans({ table: { maxRows: 3 }, seed: morePlans(5) });
  await code();
  clock.advance(TTL);
  log.length = 0;
  const retry = pauseAfter(/offset/);
  expect(await code()).toBe('free');
  const refused = nextEvent(cache, 'error');
  retry.resume();
  expect([(await refused).code, log.length]).toEqual(['TOO_MANY_ROWS', 2]);

  await sql('delete from plan where id > 3');
  clock.advance(TTL);
  await Promise.all([nextEvent(cache, 'load'), code()]);
  await code();
  log.length = 0;
  expect([await code(3), log]).toEqual(['c3', []]);
});

test('warm() of many tables never has more than a few waiting for the pool', async () => {
  const { cache, entities } = await manyTables(Array(40).fill(1), { orm: { pool: { min: 0, max: 2 } } });
  const { client } = cache.cachedOrm.database;
  const { pin } = client;
  let [waiting, most] = [0, 0];
  client.pin = (work) => {
    most = Math.max(most, ++waiting);
    return pin(work).finally(() => waiting--);
  };
  await cache.warm();
  expect([most < 10, entities.every((entity) => entity.finderCache().peek(1))]).toEqual([true, true]);
});

describe('while the primary is down and a replica is up', () => {
  async function withReplica() {
    const world = await plans();
    const proxy = await startProxy();
    const replicas = [{ clientUrl: world.clientUrl, port: Number(new URL(world.clientUrl).port) }];
    const reader = await world.another({}, { clientUrl: proxy.through(world.clientUrl), replicas });
    await reader.cache.warm();
    return { ...world, ...reader, proxy, fork: () => reader.orm.em.fork() };
  }

  test('reads are answered, as they are without the cache', async () => {
    const { Plan, fork, code, codes, cache, clock, proxy, sql } = await withReplica();
    await sql(`insert into plan values (3, 'new')`);
    proxy.silences = () => {
      for (const link of [...proxy.links]) link.end();
      return 'before';
    };
    for (const _ of ['fresh', 'due']) {
      expect(await fork().findOne(Plan, 9)).toBeNull();
      expect((await fork().findOne(Plan, 3)).code).toBe('new');
      expect(await fork().count(Plan, { code: { $re: '^f' } })).toBe(1);
      expect(await fork().count(Plan, { $or: [{}, { id: 1 }] })).toBeGreaterThan(0);
      expect([await code(9), await code(3)]).toEqual([undefined, 'new']);
      expect((await cache.finder(Plan).findMany([3, 9])).map((row) => row?.id)).toEqual([3, undefined]);
      expect((await cache.finder(Plan).query({ id: [3, 9] })).map((row) => row.code)).toEqual(['new']);
      clock.advance(TTL);
    }
    expect(await codes()).toEqual(['free', 'new', 'team']);
    expect(cache.stats().Plan.lastError).toMatchObject({ code: 'LOAD_FAILED' });
  });

  test("an EntityManager's miss does not wait for a primary that hangs", async () => {
    const { Plan, fork, proxy } = await withReplica();
    proxy.silences = () => 'before';
    expect(await fork().findOne(Plan, 9)).toBeNull();
    proxy.cut();
  });
});

test('rows that are alike in a table with no real key all meet a comparison that is asked', async () => {
  const define = () => {
    const properties = { id, code: text, note: { ...text, lazy: true } };
    const Twin = cached(new EntitySchema({ name: 'Twin', properties }));
    return { Twin, entities: [Twin] };
  };
  const seed = `alter table twin drop constraint twin_pkey; insert into twin values (1, 'a', 'x'), (1, 'a', 'y'), (2, 'b', 'z')`;
  const { same } = await twinWorld(define, { seed });
  for (const where of [{ code: { $re: '^a' } }, { $not: { code: { $re: '^b' } } }, { note: 'x' }]) {
    for (const method of ['count', 'find']) {
      await same((em, { Twin }) => em[method](Twin, where));
      expect(await same((em, { Twin }) => em[method](Twin, where))).toEqual([]);
    }
  }
});
