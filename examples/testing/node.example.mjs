import assert from 'node:assert/strict';
import { after, before, beforeEach, test } from 'node:test';
import { TransactionContext } from '@mikro-orm/core';
import { testing } from 'mikro-orm-finder-cache';
import { Category, startApp } from './app.mjs';

const isolated = (name, body) => test(name, (t) => testing(() => body(t), { processWide: true }));

let app;
before(async () => {
  app = await startApp('with_node');
});
after(() => app.stop());
beforeEach(async () => {
  await app.orm.schema.clear();
  await app.orm.em.fork().insert(Category, { id: 1, slug: 'funny' });
});

isolated('a transaction that is rolled back leaves nothing behind', async () => {
  const em = app.orm.em.fork();
  await em.begin();
  try {
    await TransactionContext.create(em, async () => {
      await em.insert(Category, { id: 2, slug: 'draft' });
      assert.equal((await Category.finderCache().find(2)).slug, 'draft');
    });
  } finally {
    await em.rollback();
  }
  assert.equal(await Category.finderCache().find(2), null);
});

isolated('schema.clear() empties the cache too', async () => {
  assert.equal((await Category.finderCache().all()).length, 1);
  await app.orm.schema.clear();
  assert.equal((await Category.finderCache().all()).length, 0);
});

isolated('fake timers move the ttl', async (t) => {
  // Node's mock timers leave performance.now() alone.
  const now = t.mock.method(performance, 'now', () => 0);
  t.mock.timers.enable({ apis: ['setTimeout', 'Date'] });
  await Category.finderCache().load();
  assert.equal(Category.finderCache().peek(1).slug, 'funny');
  now.mock.mockImplementation(() => 60_000);
  assert.equal(Category.finderCache().peek(1), undefined);
  assert.equal((await Category.finderCache().find(1)).slug, 'funny');
});

isolated('a server that was started earlier shares the caches of the test', async () => {
  assert.equal(Category.finderCache().loaded, false);
  assert.equal((await app.get(1)).slug, 'funny');
  assert.equal(Category.finderCache().loaded, true);
  await app.orm.em.fork().nativeUpdate(Category, 1, { slug: 'witty' });
  assert.equal((await app.get(1)).slug, 'witty');
});
