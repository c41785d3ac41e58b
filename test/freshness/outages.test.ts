import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { raw } from '@mikro-orm/core';
import { expect, onTestFinished, test } from 'vitest';
import { memoryStore } from '../../src/index.ts';
import { blog, CATEGORY_ROWS, TTL } from '../support/blog.ts';
import { gate } from '../support/world.ts';

/** A memory store whose calls can be made to fail or hang. */
function flakyStore(timeout) {
  const inner = memoryStore();
  const store = {
    name: 'flaky',
    calls: 0,
    fault: undefined,
    open(host) {
      const session = inner.open(host);
      const guarded = (name) => async (tables) => {
        store.calls++;
        await store.fault?.();
        return session[name](tables);
      };
      return { ...session, timeout, read: guarded('read'), bump: guarded('bump') };
    },
  };
  return store;
}

test('staleIfError serves a table for that long past its bound, but never one that this process changed', async () => {
  const { orm, cache, clock, failNext, nameOf, Category } = await blog({
    table: { staleIfError: 5000, expiresIn: TTL },
  });
  await cache.warm();
  clock.advance(TTL + 4999);
  const cause = failNext(CATEGORY_ROWS);
  expect(await nameOf('funny')).toBe('Funny');
  expect(cache.stats().Category.lastError).toMatchObject({ code: 'LOAD_FAILED', cause: { message: cause.message } });
  clock.advance(1);
  await expect(failNext(CATEGORY_ROWS, cause) && nameOf('funny')).rejects.toThrow(cause.message);

  await nameOf('funny');
  await orm.em.fork().nativeUpdate(Category, 1, { name: 'Mine' });
  await expect(failNext(CATEGORY_ROWS, cause) && nameOf('funny')).rejects.toThrow(cause.message);
});

test('a connection that dies during a load goes back to the pool', async () => {
  const table = { populate: ['section'] };
  const { sql, pauseAfter, nameOf } = await blog({ table, orm: { pool: { min: 0, max: 1 } } });
  const pause = pauseAfter(/set local lock_timeout/);
  const doomed = nameOf('funny').catch(() => 'failed');
  await pause.reached;
  await sql(
    `select pg_terminate_backend(pid, 5000) from pg_stat_activity where datname = current_database() and state = 'idle in transaction'`,
  );
  pause.resume();
  expect([await doomed, await nameOf('funny')]).toEqual(['failed', 'Funny']);
});

test('while one call to a stalled store is overdue, no lookup or commit makes another', async () => {
  const store = flakyStore(20);
  const { orm, clock, nameOf, Category } = await blog({ cache: { store } });
  const recovered = gate();
  store.fault = () => recovered;
  for (const name of ['One', 'Two']) {
    await nameOf('funny');
    await orm.em.fork().nativeUpdate(Category, 1, { name });
    clock.advance(TTL);
    expect(await nameOf('funny')).toBe(name);
  }
  expect(store.calls).toBe(1);
  recovered.open();
});

test('an error that nobody listens for is logged, once a minute', async () => {
  const store = flakyStore();
  const { cache, clock, warnings, nameOf } = await blog({ cache: { store, ttl: 1000 } });
  store.fault = () => Promise.reject(new Error('no route to the store'));
  const lookUpAfter = (ms) => clock.advance(ms) ?? nameOf('funny');
  for (const ms of [0, 1000, 1000, 60_000]) await lookUpAfter(ms);
  expect(warnings).toEqual([expect.stringMatching(/STORE_FAILED.*no route/), expect.stringContaining('(2 more')]);
  cache.on('error', () => {});
  await lookUpAfter(60_000);
  expect(warnings).toHaveLength(2);
});

test('events reach listeners and diagnostics channels, and a listener that throws breaks nothing', async () => {
  const { orm, cache, clock, warnings, nameOf, Category } = await blog();
  const [heard, published] = [[], []];
  for (const name of ['load', 'check', 'fallback', 'bypass', 'invalidate']) {
    const publish = (event) => published.push([name, event]);
    subscribe(`mikro-orm-finder-cache:${name}`, publish);
    onTestFinished(() => void unsubscribe(`mikro-orm-finder-cache:${name}`, publish));
    cache.on(name, () => JSON.parse('{'));
    cache.on(name, (event) => heard.push([name, event]));
  }
  await nameOf('funny');
  clock.advance(TTL + 5);
  await nameOf('absent');
  await orm.em.fork().count(Category, { [raw('id + 1')]: 2 });
  expect(cache.stats().Category).toEqual({
    ...{ hits: 1, misses: 1, fallbacks: 1, bypasses: { condition: 1 }, loads: 1, checks: 1, rows: 3, snapshots: 1 },
    ...{ version: expect.any(String), age: TTL + 5, lastError: undefined, verified: 0, mismatches: 0 },
  });
  await orm.em.fork().nativeUpdate(Category, 1, { name: 'New' });
  expect(heard).toMatchObject([
    ['load', { entity: 'Category', rows: 3 }],
    ['check', { entity: 'Category', changed: false }],
    ['fallback', { keys: 1, found: 0 }],
    ['bypass', { reason: 'condition', detail: expect.stringContaining('raw SQL') }],
    ['invalidate', { tables: ['category'], cause: 'write' }],
  ]);
  expect(published).toEqual(heard);
  expect(warnings[0]).toContain('LISTENER_FAILED');
});
