import { raw } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cachedOnly, disable } from '../../../src/index.ts';
import { blog } from '../../support/blog.ts';
import { MAJOR, VERSION } from '../../support/version.ts';

const firstPost = (em, { Post }, options) => em.findOne(Post, 1, options);

const withRaw = () => ({ name: raw(`lower('NEW')`) });

/** Reads of the cached tags that need SQL. */
const READS = {
  'Collection.loadCount, of an owner that is not cached': async (em, m) => (await firstPost(em, m)).tags.loadCount(),
  ...(VERSION >= 6.6 && {
    'Collection.matching, with raw SQL': async (em, m) => (await firstPost(em, m)).tags.matching({ where: withRaw() }),
  }),
  ...(VERSION < 6.6 && {
    'a many-to-many': (em, m) => firstPost(em, m, { populate: ['tags'], strategy: 'select-in' }),
  }),
  ...(VERSION >= 7.1 && { 'countBy, with raw SQL': (em, { Tag }) => em.countBy(Tag, 'name', { where: withRaw() }) }),
  ...(MAJOR >= 7 && {
    'a stream, with raw SQL': (em, { Tag }) => Array.fromAsync(em.stream(Tag, { where: withRaw() })),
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

test('the keys of a many-to-many read nothing of its target, and pass cachedOnly', async () => {
  const world = await blog();
  const post = await cachedOnly(() =>
    firstPost(world.orm.em.fork(), world, { populate: ['tags:ref'], strategy: 'select-in' }),
  );
  expect(post.tags.getIdentifiers()).toEqual([1]);
  expect(world.cache.stats().Tag.bypasses).toEqual({});
});
