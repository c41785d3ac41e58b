import { FlushMode, wrap } from '@mikro-orm/core';
import { expect, test, vi } from 'vitest';
import { disable } from '../../../src/index.ts';
import { blog, blogEntities } from '../../support/blog.ts';
import { addFilter } from '../../support/version.ts';
import { json } from '../../support/world.ts';

async function warmBlog(options) {
  const twin = blogEntities({}, options?.schema);
  const world = await blog({ ...options, oracleEntities: twin.entities });
  await world.cache.warm();
  return { ...world, twin };
}

test('findOne by a lone unique key skips the driver, and gives what MikroORM gives', async () => {
  const { orm, oracle, Category, twin, sent } = await warmBlog();
  const driver = vi.spyOn(orm.driver, 'findOne');
  for (const where of [1, '1', { id: 1 }, { slug: 'funny' }]) {
    const em = orm.em.fork({ flushMode: FlushMode.COMMIT });
    const [ours, theirs] = [await em.findOne(Category, where), await oracle.em.fork().findOne(twin.Category, where)];
    expect(json(ours)).toEqual(json(theirs));
    for (const state of ['__originalEntityData', '__serializationContext', '__loadedProperties', '__managed']) {
      expect(wrap(ours, true)[state]).toEqual(wrap(theirs, true)[state]);
    }
    expect(await sent(() => em.flush())).toEqual([]);
    ours.name = 'Edited';
    ours.settings.colors.push('blue');
    expect(await em.findOne(Category, { slug: 'funny' })).toBe(ours);
    expect(ours.name).toBe('Edited');
  }
  expect(driver).not.toHaveBeenCalled();
});

test('it flushes first where MikroORM would, and once', async () => {
  const beforeFlush = vi.fn();
  const { orm, Category } = await warmBlog({ orm: { subscribers: [{ beforeFlush }] } });
  const em = orm.em.fork({ flushMode: FlushMode.ALWAYS });
  em.remove(em.getReference(Category, 3));
  expect(await em.findOne(Category, { slug: 'cats' })).toBeNull();
  expect(beforeFlush).toHaveBeenCalledTimes(1);
});

test('it runs load hooks, and keeps to transactions, scopes, added filters and the global context', async () => {
  const onLoad = vi.fn();
  const { orm, Category, sent } = await warmBlog({ orm: { subscribers: [{ onLoad }] } });
  onLoad.mockClear();
  await orm.em.fork().findOne(Category, 1);
  expect(onLoad).toHaveBeenCalledTimes(1);
  await expect(orm.em.findOne(Category, 1)).rejects.toThrow('global');
  expect(await sent(() => disable(() => orm.em.fork().findOne(Category, 1)))).toHaveLength(1);
  await orm.em.fork().transactional(async (em) => {
    await em.nativeUpdate(Category, 1, { name: 'Mine' });
    expect((await em.findOne(Category, 1)).name).toBe('Mine');
  });
  await orm.em.fork().findOne(Category, 3);
  const filtered = orm.em.fork();
  addFilter(filtered, 'active', { active: true }, Category);
  expect(await filtered.findOne(Category, 3)).toBeNull();
});
