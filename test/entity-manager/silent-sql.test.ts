import { describe, expect, test } from 'vitest';
import { cachedOnly, disable } from '../../src/index.ts';
import { blog } from '../support/blog.ts';
import { MAJOR, VERSION } from '../support/version.ts';

const firstPost = (em, { Post }, options) => em.findOne(Post, 1, options);

const READS = {
  'a many-to-many, by a query of its own': (em, m) => firstPost(em, m, { populate: ['tags'], strategy: 'select-in' }),
  'a many-to-many, joined': (em, m) => firstPost(em, m, { populate: ['tags'], strategy: 'joined' }),
  'Collection.load': async (em, m) => (await firstPost(em, m)).tags.load(),
  'Collection.matching': async (em, m) => (await firstPost(em, m)).tags.matching({ limit: 1 }),
  'Collection.loadCount': async (em, m) => (await firstPost(em, m)).tags.loadCount(),
  ...(VERSION >= 7.1 && { countBy: (em, { Tag }) => em.countBy(Tag, 'name') }),
  ...(MAJOR >= 7 && {
    stream: (em, { Tag }) => Array.fromAsync(em.stream(Tag)),
    "an owner's stream": (em, { Post }) => Array.fromAsync(em.stream(Post, { populate: ['tags'] })),
  }),
};

describe.each(Object.keys(READS))('%s', (name) => {
  test('is counted once, says what to do, and trips cachedOnly', async () => {
    const world = await blog();
    const read = () => READS[name](world.orm.em.fork(), world);
    const events = [];
    world.cache.on('bypass', (event) => events.push(event));
    await read();
    expect(events).toEqual([
      { entity: 'Tag', reason: expect.any(String), detail: expect.stringMatching(/\. [A-Z].*\.$/) },
    ]);
    expect(world.cache.stats().Tag.bypasses).toEqual({ [events[0].reason]: 1 });
    await expect(cachedOnly(read)).rejects.toMatchObject({
      code: 'NOT_CACHED',
      entity: 'Tag',
      message: expect.stringContaining(events[0].detail),
    });
    await cachedOnly(() => disable(read));
  });
});

test('a cached table that is joined below a many-to-many is counted', async () => {
  const { orm, cache, Tag } = await blog();
  const tag = await orm.em.fork().findOne(Tag, 1);
  await tag.posts.load({ populate: ['category'], strategy: 'joined' });
  expect(tag.posts[0].category.name).toBe('Funny');
  expect(cache.stats().Category.bypasses).toEqual({ populate: 1 });
});

test('the keys of a many-to-many read nothing of its target, and pass cachedOnly', async () => {
  const world = await blog();
  const post = await cachedOnly(() =>
    firstPost(world.orm.em.fork(), world, { populate: ['tags:ref'], strategy: 'select-in' }),
  );
  expect(post.tags.getIdentifiers()).toEqual([1]);
  expect(world.cache.stats().Tag.bypasses).toEqual({});
});
