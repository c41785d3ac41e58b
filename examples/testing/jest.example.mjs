import { afterAll, afterEach, beforeAll, beforeEach, expect, jest, test } from '@jest/globals';
import { TransactionContext } from '@mikro-orm/core';
import { testing } from 'mikro-orm-finder-cache';
import { Category, startApp } from './app.mjs';

const isolated = (name, body) => test(name, () => testing(body, { processWide: true }));

let app;
beforeAll(async () => {
  app = await startApp('with_jest');
});
afterAll(() => app.stop());
beforeEach(async () => {
  await app.orm.schema.clear();
  await app.orm.em.fork().insert(Category, { id: 1, slug: 'funny' });
});
afterEach(() => jest.useRealTimers());

isolated('a transaction that is rolled back leaves nothing behind', async () => {
  const em = app.orm.em.fork();
  await em.begin();
  try {
    await TransactionContext.create(em, async () => {
      await em.insert(Category, { id: 2, slug: 'draft' });
      expect((await Category.finderCache().find(2)).slug).toBe('draft');
    });
  } finally {
    await em.rollback();
  }
  expect(await Category.finderCache().find(2)).toBe(null);
});

isolated('schema.clear() empties the cache too', async () => {
  expect((await Category.finderCache().all()).length).toBe(1);
  await app.orm.schema.clear();
  expect((await Category.finderCache().all()).length).toBe(0);
});

isolated('fake timers move the ttl', async () => {
  // The database driver needs these two.
  jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate'] });
  await Category.finderCache().load();
  expect(Category.finderCache().peek(1).slug).toBe('funny');
  jest.advanceTimersByTime(60_000);
  expect(Category.finderCache().peek(1)).toBe(undefined);
  expect((await Category.finderCache().find(1)).slug).toBe('funny');
});

isolated('a server that was started earlier shares the caches of the test', async () => {
  expect(Category.finderCache().loaded).toBe(false);
  expect((await app.get(1)).slug).toBe('funny');
  expect(Category.finderCache().loaded).toBe(true);
  await app.orm.em.fork().nativeUpdate(Category, 1, { slug: 'witty' });
  expect((await app.get(1)).slug).toBe('witty');
});
