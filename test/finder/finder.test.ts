import { NotFoundError, ref } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { blog, CATEGORY_ROWS, TTL } from '../support/blog.ts';
import { json } from '../support/world.ts';

const slugs = (rows) => rows.map((row) => row?.slug ?? null);

test('finds by primary key, property, relation and composite, all from one load', async () => {
  const { Category, Section, orm, oracle, log } = await blog();
  const funny = await Category.finderCache('slug').find('funny');

  expect(json(funny)).toEqual(json(await oracle.em.fork().findOne(Category, { slug: 'funny' })));
  expect(await Category.finderCache().find(1)).toBe(funny);
  expect(await Category.finderCache().find(funny)).toBe(funny);
  expect(await Category.finderCache(['kind', 'active']).find(['light', true])).toBe(funny);
  expect(await Category.finderCache(['kind', 'active']).find({ active: true, kind: 'light' })).toBe(funny);
  const section = orm.em.fork().getReference(Section, 2);
  for (const key of [2, '2', section, ref(section)]) {
    expect((await Category.finderCache('section').find(key)).slug).toBe('news');
  }
  expect(log.filter((sql) => CATEGORY_ROWS.test(sql))).toHaveLength(1);
});

test('the same arguments give the same finder', async () => {
  const { Category, orm } = await blog();
  const em = orm.em.fork();
  expect(Category.finderCache()).toBe(Category.finderCache());
  expect(Category.finderCache('slug')).toBe(Category.finderCache('slug'));
  expect(Category.finderCache(['kind', 'slug'])).toBe(Category.finderCache(['kind', 'slug']));
  expect(Category.finderCache(['kind', 'slug'])).not.toBe(Category.finderCache(['slug', 'kind']));
  expect(Category.finderCache('slug').using(em)).toBe(Category.finderCache('slug').using(em));
});

test('10 000 warm lookups within one ttl send no SQL', async () => {
  const { Category, cache, clock, sent } = await blog();
  await cache.warm();
  const statements = await sent(async () => {
    for (let i = 0; i < 10_000; i++) {
      clock.advance(5);
      expect((await Category.finderCache('slug').find('news')).id).toBe(2);
    }
  });
  expect(statements).toEqual([]);
  expect(cache.stats().Category).toMatchObject({ hits: 10_000, loads: 1, checks: 0, rows: 3 });
});

test('200 lookups at once on a cold table cause one load', async () => {
  const { bySlug, log } = await blog();
  const rows = await Promise.all(Array.from({ length: 200 }, () => bySlug.find('funny')));
  expect(new Set(rows).size).toBe(1);
  expect(log.filter((sql) => CATEGORY_ROWS.test(sql))).toHaveLength(1);
});

test('1 000 lookups of an absent key cause one query, and one more after ttl', async () => {
  const { bySlug, cache, clock, sent } = await blog();
  await cache.warm();
  const ask = async () => {
    const together = await Promise.all(Array.from({ length: 500 }, () => bySlug.find('nope')));
    expect(together.every((row) => row === null)).toBe(true);
    for (let i = 0; i < 500; i++) expect(await bySlug.find('nope')).toBeNull();
  };
  expect(await sent(ask)).toHaveLength(1);
  clock.advance(TTL);
  expect((await sent(ask)).filter((sql) => CATEGORY_ROWS.test(sql))).toHaveLength(1);
});

test('absent keys are bounded: the oldest is asked about again', async () => {
  const { bySlug, cache, sent } = await blog();
  await cache.warm();
  const keys = Array.from({ length: 15_000 }, (_, i) => `absent-${i}`);
  await bySlug.findMany(keys);
  expect(await sent(() => bySlug.find(keys.at(-1)))).toHaveLength(0);
  expect(await sent(() => bySlug.find(keys[0]))).toHaveLength(1);
});

test('a row found by a miss is kept, in every index', async () => {
  const { Category, bySlug, cache, sql, sent } = await blog();
  await cache.warm();
  await sql(`insert into category (slug, name) values ('late', 'Late')`);
  const late = await bySlug.find('late');
  expect(late.name).toBe('Late');
  const statements = await sent(async () => {
    expect(await bySlug.find('late')).toBe(late);
    expect(await Category.finderCache().find(late.id)).toBe(late);
    expect(await bySlug.all()).toContain(late);
  });
  expect(statements).toEqual([]);
});

test('with fallback off, a miss is null and sends nothing', async () => {
  const { bySlug, cache, sql, sent } = await blog({ table: { fallback: false } });
  await cache.warm();
  await sql(`insert into category (slug, name) values ('late', 'Late')`);
  expect(await sent(async () => expect(await bySlug.findMany(['late', 'x'])).toEqual([null, null]))).toEqual([]);
});

test('findMany is aligned with its keys and asks once for all the misses', async () => {
  const { Category, bySlug, cache, sent } = await blog();
  await cache.warm();
  let rows;
  const keys = ['news', 'a', null, 'funny', 'b', 'news', 'a'];
  expect(await sent(async () => (rows = await bySlug.findMany(keys)))).toHaveLength(1);
  expect(slugs(rows)).toEqual(['news', null, null, 'funny', null, 'news', null]);
  const pairs = [['light', 'cats'], ['x', 'y'], { kind: 'z', slug: 'news' }];
  expect(await sent(async () => (rows = await Category.finderCache(['kind', 'slug']).findMany(pairs)))).toHaveLength(1);
  expect(slugs(rows)).toEqual(['cats', null, null]);
  expect(await bySlug.findMany(new Set())).toEqual([]);
  await expect(bySlug.findMany('news')).rejects.toMatchObject({ code: 'INVALID_KEY' });
});

test('a key that two rows share is an error for find and a list for findAll', async () => {
  const { Category } = await blog({ table: { orderBy: { name: 'asc' } } });
  const byKind = Category.finderCache('kind');
  expect(slugs(await byKind.findAll('light'))).toEqual(['cats', 'funny']);
  expect(await byKind.findAll('none')).toEqual([]);
  const error = { code: 'DUPLICATE_KEY', entity: 'Category', value: 'light' };
  await expect(byKind.find('light')).rejects.toMatchObject(error);
  await expect(byKind.findMany(['heavy', 'light'])).rejects.toThrow(/2 rows have the key \{ kind: 'light' \}/);
  expect(() => byKind.peek('light')).toThrow(/findAll/);
});

test("findOrFail raises MikroORM's own error", async () => {
  const { Category, bySlug, oracle } = await blog();
  expect((await bySlug.findOrFail('news')).id).toBe(2);
  const expected = await oracle.em
    .fork()
    .findOneOrFail(Category, { slug: 'nope' })
    .catch((error) => error);
  const error = await bySlug.findOrFail('nope').catch((error) => error);
  expect(error).toBeInstanceOf(NotFoundError);
  expect(error.message).toBe(expected.message);
});

test('peek answers only while memory is known to be fresh', async () => {
  const { Category, bySlug, orm, clock, log } = await blog();
  expect(bySlug.peek('funny')).toBeUndefined();
  expect(bySlug.loaded).toBe(false);
  expect(log).toEqual([]);
  await bySlug.load();
  expect(bySlug.loaded).toBe(true);
  expect(bySlug.peek('funny')).toBe(await bySlug.find('funny'));
  expect(bySlug.peek('nope')).toBeUndefined();
  clock.advance(TTL);
  expect(bySlug.peek('funny')).toBeUndefined();
  await bySlug.load();
  await orm.em.fork().nativeUpdate(Category, 1, { name: 'x' });
  expect(bySlug.peek('funny')).toBeUndefined();
  expect(bySlug.loaded).toBe(false);
});

test('a snapshot stays as it was', async () => {
  const { Category, orm } = await blog();
  const before = await Category.finderCache().snapshot();
  expect(await Category.finderCache().snapshot()).toBe(before);
  await orm.em.fork().nativeDelete(Category, 3);
  const after = await Category.finderCache().snapshot();

  expect([before.size, before.has(3), before.get('3').slug, before.get(9), before.has('x')]).toEqual([
    3,
    true,
    'cats',
    undefined,
    false,
  ]);
  expect([after.size, after.has(3), slugs(after.rows)]).toEqual([2, false, ['funny', 'news']]);
  expect(after.version).toEqual(expect.any(String));
  expect(after.version).not.toBe(before.version);
  expect(() => before.rows.pop()).toThrow(TypeError);
  expect(() => Object.assign(before, { size: 0 })).toThrow(TypeError);
});

test('where and orderBy scope the finders, on a miss too', async () => {
  const { bySlug } = await blog({ table: { where: { active: true }, orderBy: { name: 'desc' } } });
  expect(slugs(await bySlug.all())).toEqual(['news', 'funny']);
  expect(await bySlug.find('cats')).toBeNull();
});

test('entities named in where and populate expire the table', async () => {
  for (const table of [{ where: { section: { name: 'Fun' } } }, { populate: ['section'] }]) {
    const { Section, bySlug, orm } = await blog({ table });
    expect(await bySlug.find('funny')).not.toBeNull();
    await orm.em.fork().nativeUpdate(Section, 1, { name: 'Gone' });
    const funny = await bySlug.find('funny');
    expect(table.where ? funny : funny.section.name).toBe(table.where ? null : 'Gone');
  }
});

test('a condition on a collection does not repeat rows', async () => {
  const { Category, Post, bySlug, orm } = await blog({ table: { where: { posts: { title: { $ne: '' } } } } });
  await orm.em.fork().insertMany(Post, [
    { title: 'Third', category: 1 },
    { title: 'Fourth', category: 3 },
  ]);
  expect(slugs(await bySlug.all()).sort()).toEqual(['cats', 'funny', 'news']);
  expect((await Category.finderCache().find(1)).slug).toBe('funny');
});

test('named finders have their own key and where, and share the rows', async () => {
  const finders = {
    live: { by: 'kind', where: { active: true } },
    path: { index: (row) => (row.active ? `${row.kind}/${row.slug}` : null) },
    pair: { index: (row) => [row.id, row.kind] },
  };
  const { Category, bySlug, cache, sent } = await blog({ table: { finders } });
  const funny = await bySlug.find('funny');
  const statements = await sent(async () => {
    expect(await Category.finderCache('live').find('light')).toBe(funny);
    expect(slugs(await Category.finderCache('live').all())).toEqual(['funny', 'news']);
    expect(await Category.finderCache('path').find('light/funny')).toBe(funny);
    expect(await Category.finderCache('path').find('light/cats')).toBeNull();
    expect(await Category.finderCache('pair').find([1, 'light'])).toBe(funny);
    expect(await Category.finderCache('pair').find(['1', 'light'])).toBeNull();
  });
  expect(statements).toEqual([]);

  cache.enabled = false;
  expect((await Category.finderCache('live').find('light')).slug).toBe('funny');
  expect(slugs(await Category.finderCache('live').all())).toEqual(['funny', 'news']);
  expect((await Category.finderCache('path').find('heavy/news')).id).toBe(2);
  expect((await Category.finderCache('live').snapshot()).size).toBe(2);
});

test('caseInsensitive holds in memory and in SQL alike', async () => {
  const { bySlug, cache, sql, sent } = await blog({ table: { caseInsensitive: ['slug'] } });
  await sql(`insert into category (slug, name) values ('École', 'School'), ('what?', 'Question')`);
  await cache.warm();
  const keys = ['FUNNY', 'Funny', 'éCOLE', 'WHAT?', 'ecole'];
  const expected = ['funny', 'funny', 'École', 'what?', null];
  expect(await sent(async () => expect(slugs(await bySlug.findMany(keys))).toEqual(expected))).toHaveLength(1);
  await sql(`insert into category (slug, name) values ('Late', 'Late')`);
  expect((await bySlug.find('LATE')).slug).toBe('Late');
  cache.enabled = false;
  expect(slugs(await bySlug.findMany(keys))).toEqual(expected);
});

test('an impossible key is null with no query, even on a cold table', async () => {
  const { Category, log } = await blog();
  for (const key of ['abc', '1.5', 1.5, '', null, undefined, Number.NaN, 2 ** 31, true]) {
    expect(await Category.finderCache().find(key)).toBeNull();
  }
  expect(await Category.finderCache(['kind', 'id']).find(['light', null])).toBeNull();
  expect(await Category.finderCache('slug').find('a\0b')).toBeNull();
  expect(log).toEqual([]);
});

test('an object where a scalar belongs is a TypeError, never an operator', async () => {
  const { Category, Post, bySlug, cache, orm } = await blog();
  for (const warm of [false, true]) {
    if (warm) await cache.warm();
    for (const key of [{ $ne: null }, ['funny'], /funny/, () => 1]) {
      const error = await bySlug.find(key).catch((error) => error);
      expect(error).toBeInstanceOf(TypeError);
      expect(error).toMatchObject({ code: 'INVALID_KEY', entity: 'Category', value: key });
      expect(() => bySlug.peek(key)).toThrow(TypeError);
    }
    const pair = Category.finderCache(['kind', 'slug']);
    for (const key of ['light', ['light'], { kind: 'light' }, ['light', { $ne: null }]]) {
      await expect(pair.find(key)).rejects.toThrow(TypeError);
    }
    await expect(Category.finderCache('section').find({ $gt: 0 })).rejects.toThrow(TypeError);
    await expect(Category.finderCache('section').find(orm.em.fork().getReference(Post, 1))).rejects.toThrow(TypeError);
  }
});

test('keys that look alike do not collide', async () => {
  const { Category, sql } = await blog();
  await sql(`insert into category (slug, kind, name, secret) values
    ('c', 'a/b', 'one', ''), ('b/c', 'a', 'two', 'null'), ('5', '","', 'three', 'false'), ('__proto__', 'k', 'four', null)`);
  const pair = Category.finderCache(['kind', 'slug']);
  for (let round = 0; round < 2; round++) {
    expect((await pair.find(['a/b', 'c'])).name).toBe('one');
    expect((await pair.find(['a', 'b/c'])).name).toBe('two');
    expect((await Category.finderCache('slug').find(5)).name).toBe('three');
    expect((await Category.finderCache('slug').find('__proto__')).name).toBe('four');
    expect(await Category.finderCache().find(5)).toBe(await Category.finderCache().find('5'));
    const bySecret = await Category.finderCache('secret').findMany(['', null, 'null', false]);
    expect(bySecret.map((row) => row?.name)).toEqual(['one', undefined, 'two', 'three']);
    expect(await Category.finderCache('active').findAll('')).toEqual([]);
    expect(await Category.finderCache('active').findAll(null)).toEqual([]);
    expect(slugs(await Category.finderCache('active').findAll(false))).toEqual(['cats']);
  }
});

test('a key is text in SQL', async () => {
  const { bySlug, sql } = await blog();
  const slug = `'); drop table category; -- \\ ? ?? $1`;
  expect(await bySlug.find(slug)).toBeNull();
  await sql('insert into category (slug, name) values ($1, $2)', [`${slug}!`, 'Odd']);
  expect((await bySlug.find(`${slug}!`)).name).toBe('Odd');
});

test('a repeated findMany gives a list of its own, counts each key, and sees a write', async () => {
  const { bySlug, cache, orm, Category } = await blog();
  const names = async (keys) => (await bySlug.findMany(keys)).map((row) => row?.name);
  for (let i = 0; i < 3; i++) (await bySlug.findMany(['funny', 'news'])).reverse();
  expect([await names(['funny', 'news']), cache.stats().Category.hits]).toEqual([['Funny', 'News'], 8]);
  expect(await names(['news', 'nope', null])).toEqual(['News', undefined, undefined]);
  await orm.em.fork().nativeUpdate(Category, { slug: 'news' }, { name: 'Latest' });
  expect(await names(['funny', 'news'])).toEqual(['Funny', 'Latest']);
});
