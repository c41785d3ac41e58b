import { TransactionContext } from '@mikro-orm/core';
import { cachedOnly } from 'mikro-orm-finder-cache';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, test, vi } from 'vitest';
import { Category, startApp } from './app.mjs';

let app;
beforeAll(async () => {
  app = await startApp('with_vitest');
});
afterAll(() => app.stop());
beforeEach(async ({ task }) => {
  if (task.concurrent) return;
  await app.orm.schema.clear();
  await app.orm.em.fork().insert(Category, { id: 1, slug: 'funny' });
});
afterEach(() => vi.useRealTimers());

test('cachedOnly fails a read that always needs SQL', async () => {
  const read = (options) => cachedOnly(() => app.orm.em.fork().findOne(Category, { slug: 'funny' }, options));
  await expect(read({})).resolves.toMatchObject({ id: 1 });
  await expect(read({ refresh: true })).rejects.toMatchObject({ code: 'NOT_CACHED' });
});

test('a transaction that is rolled back leaves nothing behind', async () => {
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

test('schema.clear() empties the cache too', async () => {
  expect((await Category.finderCache().all()).length).toBe(1);
  await app.orm.schema.clear();
  expect((await Category.finderCache().all()).length).toBe(0);
});

test('fake timers move the ttl', async () => {
  vi.useFakeTimers();
  await Category.finderCache().load();
  expect(Category.finderCache().peek(1).slug).toBe('funny');
  vi.advanceTimersByTime(60_000);
  expect(Category.finderCache().peek(1)).toBe(undefined);
  expect((await Category.finderCache().find(1)).slug).toBe('funny');
});

test('a server that was started earlier shares the caches of the test', async () => {
  expect(Category.finderCache().loaded).toBe(false);
  expect((await app.get(1)).slug).toBe('funny');
  expect(Category.finderCache().loaded).toBe(true);
  await app.orm.em.fork().nativeUpdate(Category, 1, { slug: 'witty' });
  expect((await app.get(1)).slug).toBe('witty');
});

describe.concurrent('concurrent tests have caches of their own', () => {
  const tables = new Set();
  const { promise: bothLoaded, resolve } = Promise.withResolvers();
  test.for([1, 2])('test %i', async (_, { expect }) => {
    const rows = await Category.finderCache().all();
    if (tables.add(rows).size === 2) resolve();
    await bothLoaded;
    expect(await Category.finderCache().all()).toBe(rows);
  });
});
