import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test } from 'vitest';
import { disable, enable, testing } from '../../../src/index.ts';
import { blog } from '../../support/blog.ts';
import { gate } from '../../support/world.ts';

test('scopes return what the function returns, and refuse anything else', async () => {
  expect([disable(() => 1), enable(() => 2), testing(() => 3), await testing(async () => 4)]).toEqual([1, 2, 3, 4]);
  await expect(testing(() => Promise.reject(new Error('mine')))).rejects.toThrow('mine');
  for (const call of [
    () => disable(),
    () => disable(class Entity {}),
    () => enable('Category', () => {}),
    () => testing(1),
  ]) {
    expect(call).toThrow(expect.objectContaining({ code: 'INVALID_ARGUMENT' }));
  }
});

test('disable and enable nest, and the form for one entity wins', async () => {
  const { Category, Tag, cache, sent } = await blog();
  await cache.warm();
  const queries = async () => [
    (await sent(() => Category.finderCache().find(1))).length,
    (await sent(() => Tag.finderCache().find(1))).length,
  ];
  expect(await queries()).toEqual([0, 0]);
  expect(await disable(queries)).toEqual([1, 1]);
  expect(await disable(() => enable(queries))).toEqual([0, 0]);
  expect(await disable(Category, queries)).toEqual([1, 0]);
  expect(await disable(Category, () => enable(queries))).toEqual([1, 0]);
  expect(await enable(Tag, () => disable(queries))).toEqual([1, 0]);
  expect(await disable(Category, () => enable(Category, queries))).toEqual([0, 0]);
  expect(disable(() => Category.finderCache().peek(1))).toBeUndefined();
});

test('enabled: false sends reads to SQL, on the cache or on one table', async () => {
  const { Tag, nameOf, cache, sent } = await blog({ table: { enabled: false } });
  await cache.warm();
  expect(await sent(() => enable(() => nameOf('funny')))).toHaveLength(1);
  expect(await sent(() => Tag.finderCache().find(1))).toHaveLength(0);
  cache.enabled = false;
  expect(await sent(() => Tag.finderCache().find(1))).toHaveLength(1);
  cache.enabled = true;
  expect(await sent(() => Tag.finderCache().find(1))).toHaveLength(0);
});

test('others stay cached during a disable, and then see its write', async () => {
  const { Category, nameOf, cache, orm, sent } = await blog();
  await cache.warm();
  const proceed = gate();
  const writer = disable(async () => {
    await proceed;
    await orm.em.fork().nativeUpdate(Category, 1, { name: 'New' });
  });
  expect(await sent(() => nameOf('funny'))).toEqual([]);
  proceed.open();
  await writer;
  expect(await nameOf('funny')).toBe('New');
});

test('testing starts empty, is shared by a nested call, and leaves nothing behind', async () => {
  const { bySlug, nameOf, cache, sql } = await blog();
  await cache.warm();
  await sql(`update category set name = 'Fixture' where id = 1`);
  await testing(async () => {
    expect(bySlug.loaded).toBe(false);
    const funny = await bySlug.find('funny');
    expect(funny.name).toBe('Fixture');
    expect(await testing(() => bySlug.find('funny'))).toBe(funny);
    expect(bySlug.peek('funny')).toBe(funny);
  });
  expect(testing(() => bySlug.loaded)).toBe(false);
  expect(await nameOf('funny')).toBe('Funny');
});

test('a write in one test is seen by a concurrent test and outside', async () => {
  const { Category, nameOf, cache, orm } = await blog();
  await cache.warm();
  const [loaded, written] = [gate(), gate()];
  const reader = testing(async () => {
    await nameOf('funny');
    loaded.open();
    await written;
    return nameOf('funny');
  });
  await loaded;
  await testing(() => orm.em.fork().nativeUpdate(Category, 1, { name: 'New' }));
  written.open();
  expect([await reader, await nameOf('funny')]).toEqual(['New', 'New']);
});

test('work that outlives its test reads from SQL', async () => {
  const { nameOf, sql } = await blog();
  const later = gate();
  let straggler;
  await testing(async () => {
    await nameOf('funny');
    straggler = later.then(() => nameOf('funny'));
  });
  await sql(`update category set name = 'New' where id = 1`);
  later.open();
  expect(await straggler).toBe('New');
});

test('testing never opens the configured store', async () => {
  let opened = 0;
  const store = { name: 'remote', open: () => opened++ };
  const { Category, nameOf, orm } = await blog({ cache: { store } });
  await testing(async () => {
    await nameOf('funny');
    await orm.em.fork().nativeUpdate(Category, 1, { name: 'New' });
    expect(await nameOf('funny')).toBe('New');
  });
  expect(opened).toBe(0);
});

test('processWide takes in work from outside, and concurrent calls still have caches of their own', async () => {
  const { bySlug, cache } = await blog();
  const main = await bySlug.find('funny');
  const outside = AsyncLocalStorage.bind(() => bySlug.find('funny'));
  const [entered, done] = [gate(), gate()];
  const first = testing(
    async () => {
      const own = await bySlug.find('funny');
      expect(own).not.toBe(main);
      expect(await outside()).toBe(own);
      entered.open(own);
      await done;
      expect(await outside()).toBe(own);
    },
    { processWide: true },
  );
  const firsts = await entered;
  expect(await testing(() => bySlug.find('funny'), { processWide: true })).not.toBe(firsts);
  done.open();
  await first;
  expect(await outside()).toBe(main);
  expect(cache.stats().Category.loads).toBe(3);
});
