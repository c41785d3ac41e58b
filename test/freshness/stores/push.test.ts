import { Redis } from 'ioredis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { PushCoalescer } from '../../../src/freshness/push-coalescer.ts';
import { PushSubscription } from '../../../src/freshness/stores/push-subscription.ts';
import { notifyTriggerSql, postgresStore, testing } from '../../../src/index.ts';
import { redisStore } from '../../../src/redis.ts';
import { blog, TTL } from '../../support/blog.ts';
import { hasRedis, startStandalone } from '../../support/redis.ts';
import { nextEvent } from '../../support/world.ts';

const pushOf = (cache, table) =>
  nextEvent(cache, 'invalidate', ({ cause, tables }) => cause === 'push' && tables?.includes(table));
const JUNK = [
  '',
  'null',
  '[]',
  '{"v":1}',
  '{"v":1,"tables":7}',
  '{"v":1,"tables":[null,{}]}',
  '{"v":2,"tables":["category"]}',
];

/** A clock whose timers fire only when it is moved. */
function timerClock() {
  let now = 0;
  const timers = new Set();
  return {
    now: () => now,
    after(ms, fn) {
      const timer = { at: now + ms, fn };
      timers.add(timer);
      return () => timers.delete(timer);
    },
    async advance(ms) {
      for (const end = now + ms; now < end; ) {
        now++;
        for (const timer of [...timers]) {
          if (timer.at > now || !timers.delete(timer)) continue;
          timer.fn();
          await new Promise(setImmediate);
        }
      }
    },
    pending: () => timers.size,
  };
}

test('a burst of pushes expires a table a few times, the last of them after the burst', async () => {
  const clock = timerClock();
  const delivered = [];
  const coalescer = new PushCoalescer(clock, () => delivered.push(clock.now()));
  for (let i = 0; i < 1000; i++) {
    coalescer.add(['category']);
    await clock.advance(1);
  }
  await clock.advance(1000);
  expect(delivered).toEqual([0, 8, 24, 56, 120, 248, 498, 748, 998, 1248]);
});

test('a subscription backs off, replaces a line that has gone silent, and leaves no timer behind', async () => {
  const clock = timerClock();
  const opened = [];
  const host = { gaps: 0, changed: () => host.gaps++, failed() {} };
  let reachable = false;
  const line = () => ({
    open: async () => opened.push(clock.now()) && (reachable || Promise.reject(new Error('refused'))),
    ping: () => new Promise(() => {}),
    close() {},
  });
  const subscription = new PushSubscription(host, line, clock);
  await subscription.settled;
  await clock.advance(30_000);
  expect(opened.length).toBeGreaterThan(8);
  expect(opened.length).toBeLessThan(20);

  reachable = true;
  await clock.advance(5000);
  expect(host.gaps).toBe(1);
  await clock.advance(36_000);
  expect(host.gaps).toBe(2);
  subscription.close();
  await new Promise(setImmediate);
  expect(clock.pending()).toBe(0);
});

describe('LISTEN/NOTIFY', () => {
  const listening = (more) => blog({ cache: { store: postgresStore({ listen: true }) }, ...more });

  test('triggers make outside writers push, until the migration is undone', async () => {
    const { cache, sql, nameOf, Category } = await listening();
    const { up, down } = notifyTriggerSql([Category]);
    await sql(up);
    await sql(up);
    await sql(notifyTriggerSql('public.tag').up);
    await cache.warm();
    const seenAfter = async (statement, table = 'category') => {
      await Promise.all([pushOf(cache, table), sql(statement)]);
      return nameOf('funny');
    };
    expect(await seenAfter(`update category set name = 'Outside'`)).toBe('Outside');
    await sql(down);
    expect(await seenAfter(`update category set name = 'Unannounced'; update tag set name = 'x'`, 'tag')).toBe(
      'Outside',
    );
    await sql(notifyTriggerSql().up);
    expect(await seenAfter('truncate category cascade')).toBeUndefined();
    await sql(notifyTriggerSql().down);
    expect(await sql(`select 1 from pg_proc where proname like 'finder_cache%'`)).toEqual([]);
  });

  test('a table name stays a name in the trigger SQL', async () => {
    const { cache, sql } = await listening();
    const name = `We'ird "$$; drop table tag --`;
    await sql(`create table "${name.replaceAll('"', '""')}" (n int); ${notifyTriggerSql({ name }).up}`);
    await cache.warm();
    await Promise.all([pushOf(cache, name.toLowerCase()), sql(`truncate "${name.replaceAll('"', '""')}"`)]);
    expect(await sql('select 1 from tag')).toHaveLength(2);
    expect(() => notifyTriggerSql([7])).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT', value: 7 }));
  });

  test('malformed and newer messages do no harm', async () => {
    const { cache, sql, sent, nameOf, warnings } = await listening();
    await cache.warm();
    const last = pushOf(cache, 'tag');
    for (const text of [...JUNK, '{"v":1,"tables":["tag"],"more":1}'])
      await sql(`select pg_notify('finder_cache', $1)`, [text]);
    await last;
    expect([await sent(() => nameOf('funny')), warnings]).toEqual([[], []]);
  });

  test('invalidate() and a commit on a pool of one reach the other process', async () => {
    const { cache, spawn, sql, nameOf, Category } = await listening({ orm: { pool: { min: 0, max: 1 } } });
    const other = await spawn();
    await cache.warm();
    const write = other.orm.em.fork().transactional((em) => em.nativeUpdate(Category, 1, { name: 'Pushed' }));
    await Promise.all([pushOf(cache, 'category'), write]);
    expect(await nameOf('funny')).toBe('Pushed');
    await sql(`update category set name = 'Migrated'`);
    await Promise.all([pushOf(cache, 'category'), other.cache.invalidate(Category)]);
    expect([await nameOf('funny'), other.warnings]).toEqual(['Migrated', []]);
  });

  test('testing() opens no listener', async () => {
    const { sql, nameOf } = await listening();
    expect(await testing(() => nameOf('funny'))).toBe('Funny');
    expect(
      await sql(`select 1 from pg_stat_activity where datname = current_database() and query like 'listen %'`),
    ).toEqual([]);
  });
});

describe.skipIf(!hasRedis)('Redis', () => {
  async function redisWorlds(...options) {
    const redis = await startStandalone();
    onTestFinished(() => redis.stop());
    const client = new Redis(redis.options);
    onTestFinished(() => client.disconnect());
    const worlds = [];
    for (const own of options)
      worlds.push(await blog({ cache: { store: redisStore(client, { timeout: 5000, ...own }) } }));
    return { redis, client, worlds };
  }

  test('keys and messages are as documented, and junk does no harm', async () => {
    const { redis, client, worlds } = await redisWorlds({ prefix: 'shop' });
    const [{ cache, orm, sent, nameOf, Category }] = worlds;
    const key = `shop:v1:${orm.config.get('dbName')}`;
    await cache.warm();
    expect(await redis.call('keys', '*')).toEqual([key]);
    expect(await client.hget(key, 'category')).toBe(cache.stats().Category.version);

    const last = pushOf(cache, 'tag');
    for (const text of [...JUNK, '{"v":1,"tables":["tag"]}']) await client.publish(key, text);
    await last;
    expect(await sent(() => nameOf('funny'))).toEqual([]);

    const spy = client.duplicate();
    onTestFinished(() => spy.disconnect());
    await spy.subscribe(key);
    const message = new Promise((resolve) => spy.on('message', (_, text) => resolve(JSON.parse(text))));
    await orm.em.fork().nativeUpdate(Category, 1, { name: 'New' });
    expect(await message).toEqual({ v: 1, from: expect.any(String), tables: ['category'] });
  });

  test("two databases on one Redis do not expire each other's tables", async () => {
    const { worlds } = await redisWorlds({}, {});
    const [one, two] = worlds;
    await two.cache.warm();
    await one.orm.em.fork().nativeUpdate(one.Category, 1, { name: 'One' });
    two.clock.advance(TTL);
    expect(await two.sent(async () => expect(await two.nameOf('funny')).toBe('Funny'))).toEqual([]);
    expect(two.cache.stats().Category).toMatchObject({ loads: 1, checks: 1 });
  });

  test('a wrong client or option is refused', () => {
    expect(() => redisStore('redis://user:secret@host')).toThrow(
      /^redisStore\(\) got a string\. Pass an ioredis client/,
    );
    const client = new Redis({ lazyConnect: true });
    expect(() => redisStore(client, { timeout: 0 })).toThrow(expect.objectContaining({ code: 'INVALID_OPTION' }));
    expect(() => postgresStore({ listens: true })).toThrow(/has no option 'listens'/);
  });
});
