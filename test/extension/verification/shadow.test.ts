import { wrap } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { memo } from '../../../src/derived.ts';
import { cachedOnly, FinderCache } from '../../../src/index.ts';
import { blog, CATEGORY_ROWS } from '../../support/blog.ts';
import { shop } from '../../support/shop.ts';
import { MAJOR, VERSION } from '../../support/version.ts';
import { json } from '../../support/world.ts';

const RENAME = "update category set name = 'Changed' where slug = 'funny'";

async function shadowed(options) {
  const world = await blog({ cache: { shadow: true }, ...options });
  await world.cache.warm();
  return { ...world, em: () => world.orm.em.fork() };
}

describe('the caller gets the answer of SQL, and a stale snapshot is found by', () => {
  const named = (rows) => rows.find(({ slug }) => slug === 'funny').name;
  test.each(
    Object.entries({
      find: ({ nameOf }) => nameOf('funny'),
      findMany: async ({ bySlug }) => named(await bySlug.findMany(['news', 'funny'])),
      findAll: async ({ cache, Category }) => named(await cache.finder(Category, 'kind').findAll('light')),
      all: async ({ bySlug }) => named(await bySlug.all()),
      snapshot: async ({ bySlug }) => (await bySlug.snapshot()).get('funny').name,
      'em.findOne by key': async ({ em, Category }) => (await em().findOne(Category, { slug: 'funny' })).name,
      'em.find': async ({ em, Category }) => named(await em().find(Category, { kind: 'light' })),
      'em.count': async ({ em, Category }) => (await em().count(Category, { name: 'Changed' })) && 'Changed',
      ...(MAJOR > 6 && {
        'em.stream': async ({ em, Category }) => named(await Array.fromAsync(em().stream(Category, {}))),
      }),
      ...(VERSION >= 7.1 && {
        'em.countBy': async ({ em, Category }) => (await em().countBy(Category, 'name')).Changed && 'Changed',
      }),
      'a joined reference': async ({ em, Post }) =>
        (await em().findOne(Post, 1, { populate: ['category'], strategy: 'joined' })).category.name,
      'a reference that is populated apart': async ({ em, Post }) =>
        (await em().findOne(Post, 1, { populate: ['category'], strategy: 'select-in' })).category.name,
      'a reference that is loaded later': async ({ em, Post }) =>
        (await wrap((await em().findOne(Post, 1)).category).init()).name,
    }),
  )('%s', async (_, read) => {
    const world = await shadowed();
    const { cache, compared, mismatches } = world;
    await read(world);
    await compared();
    expect(cache.stats().Category).toMatchObject({ verified: 1, mismatches: 0, loads: 1, bypasses: {} });

    await world.sql(RENAME);
    expect(await read(world)).toBe('Changed');
    await compared();
    expect(mismatches).toMatchObject([{ entity: 'Category', kind: 'stale' }]);
    await read(world);
    await compared();
    expect(cache.stats().Category).toMatchObject({ verified: 3, mismatches: 1, loads: 2 });
  });
});

test('the statements of a caller are those of an uncached ORM', async () => {
  const { Order, twin, fork, oracle, oracleLog, log, compared, cache } = await shop({ cache: { shadow: true } });
  const options = () => ({ populate: ['status', 'plan'], orderBy: { id: 'asc' }, limit: 5 });
  log.length = 0;
  oracleLog.length = 0;
  const expected = json(await oracle.em.fork().findAll(twin.Order, options()));
  expect(json(await fork().findAll(Order, options()))).toEqual(expected);
  expect(log).toEqual(oracleLog);
  await compared();
  expect([cache.stats().Status.verified, cache.stats().Plan.verified, cache.stats().Country.verified]).toEqual([
    1, 1, 0,
  ]);
});

test('a load that hangs does not delay the caller, nor does one that fails fail it', async () => {
  const { cache, nameOf, pauseAfter, failNext, compared, mismatches } = await blog({ cache: { shadow: true } });
  const load = pauseAfter(/ limit \?$/);
  expect(await nameOf('funny')).toBe('Funny');
  await load.reached;
  expect(await nameOf('news')).toBe('News');
  load.resume();
  await compared();
  expect(cache.stats().Category.verified).toBe(2);

  cache.reset();
  failNext(/ limit \?$/);
  expect(await nameOf('funny')).toBe('Funny');
  await compared();
  expect([cache.stats().Category.verified, mismatches]).toEqual([2, []]);
});

test('tables go live one by one', async () => {
  const world = await shadowed({ table: { shadow: false } });
  const { cache, em, Post, sql, sent, nameOf, compared, mismatches } = world;
  expect(await sent(() => nameOf('funny'))).toEqual([]);
  await sql("update tag set name = 'changed' where id = 1");
  const post = await em().findOne(Post, 1, { populate: ['category', 'tags'], strategy: 'joined' });
  expect([post.category.name, post.tags[0].name]).toEqual(['Funny', 'changed']);
  await compared();
  expect(mismatches).toMatchObject([{ entity: 'Tag', kind: 'stale' }]);
  expect(cache.stats().Category).toMatchObject({ hits: 2, verified: 0 });
});

test('one table can be in shadow while the rest are live, and its hot path stays closed', async () => {
  const { Tag, bySlug, cache, sent, compared } = await blog({ table: { shadow: true } });
  await cache.warm();
  for (let i = 0; i < 3; i++) {
    expect(await sent(() => bySlug.find('funny'))).toEqual([expect.stringMatching(CATEGORY_ROWS)]);
    await compared();
  }
  expect(bySlug.peek('funny')).toBeUndefined();
  expect(await sent(() => cache.finder(Tag).find(1))).toEqual([]);
});

test('the statistics show what will go to SQL without shadow, and such a read is sent only once', async () => {
  const { cache, em, Category, sent, compared } = await shadowed();
  const statements = await sent(async () => {
    await em().find(Category, {}, { refresh: true });
    await em().transactional((inside) => inside.findOne(Category, 1, { lockMode: 3 }));
    await compared();
  });
  expect(statements.filter((text) => CATEGORY_ROWS.test(text))).toHaveLength(2);
  expect(cache.stats().Category).toMatchObject({ hits: 0, verified: 0, bypasses: { option: 2 } });
});

test('the second statements for a table that is not cached get only their share of the time', async () => {
  const { em, Post, cache, clock, pauseAfter, sent, compared } = await shadowed();
  const read = () =>
    em()
      .findAll(Post, { populate: ['category'], strategy: 'joined' })
      .then(compared);
  const slow = pauseAfter(/from "post" as "p0"$/);
  const first = read();
  await slow.reached;
  clock.advance(3000);
  slow.resume();
  await first;
  expect(await sent(read)).toHaveLength(1);
  clock.advance(30_000);
  expect(await sent(read)).toHaveLength(2);
  expect(cache.stats().Category.verified).toBe(2);
});

test('cachedOnly lets a read in shadow pass', async () => {
  const { em, Category } = await shadowed();
  expect(await cachedOnly(() => em().count(Category))).toBe(3);
});

test("a transaction's own rows are no mismatch, and nothing of the cache's is sent in it", async () => {
  const { em, Post, Category, sent, compared, mismatches, cache } = await shadowed();
  await em().transactional(async (inside) => {
    await inside.nativeUpdate(Post, 1, { category: 2 });
    expect((await inside.findOne(Post, 1, { populate: ['category'] })).category.slug).toBe('news');
    await compared();
    await inside.nativeUpdate(Category, 1, { name: 'Mine' });
    const statements = await sent(async () => {
      expect((await inside.findOne(Category, 1)).name).toBe('Mine');
      await compared();
    });
    expect(statements).toHaveLength(1);
  });
  expect([cache.stats().Category.verified, mismatches]).toEqual([1, []]);
});

test('a derived value is computed each time', async () => {
  const { Category, orm, sql } = await shadowed();
  const name = memo({ dependsOn: [Category] }, async () => (await orm.em.fork().findOne(Category, 1)).name);
  expect(await name()).toBe('Funny');
  await sql(RENAME);
  expect(await name()).toBe('Changed');
});

test.each([{ shadow: 'yes' }, { verify: 2 }, { verify: -0.1 }, { verify: Number.NaN }, { verify: true }])(
  '%o is refused',
  (options) => {
    const [value] = Object.values(options);
    expect(() => new FinderCache(options)).toThrow(expect.objectContaining({ code: 'INVALID_OPTION', value }));
  },
);
