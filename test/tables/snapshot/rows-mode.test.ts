import { EntitySchema } from '@mikro-orm/core';
import { expect, test } from 'vitest';
import { cached, cachedOnly, disable, finderCache, memoryStore, testing } from '../../../src/index.ts';
import { blog, CATEGORY_ROWS, TTL } from '../../support/blog.ts';
import { isMissing } from '../../support/databases.ts';
import { shop } from '../../support/shop.ts';
import { createWorld, nextEvent } from '../../support/world.ts';

async function byRows(table, rest) {
  const world = await blog({ table: { mode: 'rows', ...table }, ...rest });
  await world.cache.warm();
  const queries = async (work) => (await world.sent(work)).filter((sql) => CATEGORY_ROWS.test(sql)).length;
  return { ...world, queries, byId: world.Category.finderCache() };
}

test('warming reads no rows, and a row found by one unique key is found by the others', async () => {
  const { bySlug, byId, Category, orm, cache, log, sent } = await byRows();
  expect(log.filter((sql) => /from "category"/.test(sql))).toEqual([]);
  expect(bySlug.peek('funny')).toBeUndefined();
  expect(await sent(() => bySlug.find('funny'))).toHaveLength(1);
  const statements = await sent(async () => {
    const funny = await bySlug.find('funny');
    expect([await byId.find(1), await byId.findOrFail('1'), byId.peek(1)].every((row) => row === funny)).toBe(true);
    expect((await orm.em.fork().findOne(Category, 1)).name).toBe('Funny');
    expect(await orm.em.fork().count(Category, { slug: 'funny', active: false })).toBe(0);
  });
  expect(statements).toEqual([]);
  expect(await sent(() => orm.em.fork().findOne(Category, 2))).toHaveLength(1);
  expect(await sent(async () => expect(Object.isFrozen(await bySlug.findOrFail('news'))).toBe(true))).toEqual([]);
  expect(cache.stats().Category.rows).toBe(2);
});

test('a key that only the metadata calls unique, or that ignores case, is asked for itself', async () => {
  const { byId, bySlug, Category, cache, sql } = await byRows({ caseInsensitive: ['name'] });
  await sql(`alter table category drop constraint category_slug_unique, add unique (name);
    insert into category (slug, name) values ('funny', 'FUNNY')`);
  cache.reset();
  await byId.find(1);
  expect(await bySlug.findAll('funny')).toHaveLength(2);
  await expect(Category.finderCache('name').find('Funny')).rejects.toMatchObject({ code: 'DUPLICATE_KEY' });
});

test("findAll caches a key's list, and an absent key is looked up once", async () => {
  const { Category, bySlug, queries } = await byRows({ orderBy: { slug: 'asc' } });
  const light = async () => (await Category.finderCache('kind').findAll('light')).map(({ slug }) => slug);
  expect(
    await queries(async () => expect([await light(), await light()]).toEqual(Array(2).fill(['cats', 'funny']))),
  ).toBe(1);
  expect(
    await queries(async () => expect([await bySlug.find('x'), await bySlug.find('x')]).toEqual([null, null])),
  ).toBe(1);
});

test("the table's and a finder's conditions hold, whichever key found the row first", async () => {
  const finders = { heavy: { by: 'slug', where: { kind: 'heavy' } } };
  const { Category, byId, orm } = await byRows({ where: { active: true }, populate: ['section'], finders });
  expect((await orm.em.fork().findOne(Category, 3)).slug).toBe('cats');
  expect(await byId.find(3)).toBeNull();
  expect((await byId.find(1)).section.name).toBe('Fun');
  expect(await Category.finderCache('heavy').find('funny')).toBeNull();
});

test('the least recently used rows go at maxRows, under every key', async () => {
  const { byId, bySlug, Category, cache, queries } = await byRows({ maxRows: 2 });
  for (const id of [1, 2, 1, 3]) await byId.find(id);
  expect(['funny', 'news', 'cats'].map((slug) => bySlug.peek(slug)?.id)).toEqual([1, undefined, 3]);
  expect(byId.peek(2)).toBeUndefined();
  await cache.finder(Category, 'active').findAll(true);
  expect(cache.stats().Category.rows).toBe(2);
  expect(await queries(() => byId.find(1))).toBe(1);
});

test('misses of one tick share a query, through finders and the EntityManager', async () => {
  const { byId, Category, orm, queries } = await byRows();
  let found;
  const count = await queries(async () => {
    found = await Promise.all([byId.find(1), byId.findMany([1, 2, 9]), orm.em.fork().findOne(Category, 3)]);
  });
  expect([count, found.flat().map((row) => row?.id)]).toEqual([1, [1, 1, 2, undefined, 3]]);
});

for (const database of ['postgres', 'sqlite', 'mariadb']) {
  test.skipIf(isMissing(database))(`a batch is split below the limits of ${database}`, async () => {
    const id = { type: 'integer', primary: true, autoincrement: false };
    const Cell = cached(new EntitySchema({ name: 'Cell', properties: { x: id, y: id } }), { mode: 'rows' });
    const { cache, sent } = await createWorld({
      database,
      entities: [Cell],
      seed: 'insert into cell values (7, 1100)',
    });
    await cache.warm();
    const keys = Array.from({ length: 25_000 }, (_, i) => i);
    const found = async (lookups) => expect((await Promise.all(lookups)).flat().filter(Boolean)).toHaveLength(1);
    expect(await sent(() => found(keys.map((x) => Cell.finderCache('x').findAll(x))))).toHaveLength(3);
    expect(await sent(() => found(keys.slice(0, 1200).map((y) => Cell.finderCache().find([7, y + 1]))))).toHaveLength(
      3,
    );
  });
}

test('a query that a write overtook is never installed, nor joined by a later caller', async () => {
  const { nameOf, Category, orm, pauseAfter } = await byRows();
  const pause = pauseAfter(CATEGORY_ROWS);
  const early = nameOf('funny');
  await pause.reached;
  await orm.em.fork().nativeUpdate(Category, 1, { name: 'New' });
  expect(await nameOf('funny')).toBe('New');
  pause.resume();
  expect([await early, await nameOf('funny')]).toEqual(['Funny', 'New']);
});

test('on the PostgreSQL store the rows go each ttl, and the table is never scanned', async () => {
  const { nameOf, sql, clock, log } = await byRows();
  await nameOf('funny');
  await sql(`update category set name = 'Outside'`);
  clock.advance(TTL - 1);
  expect(await nameOf('funny')).toBe('Funny');
  clock.advance(1);
  expect(await nameOf('funny')).toBe('Outside');
  expect(log.filter((text) => /from "category"/.test(text) && !/"slug" = /.test(text))).toEqual([]);
});

test('on a token store the rows stay until another process writes', async () => {
  const { nameOf, Category, clock, sent, spawn } = await byRows({ store: memoryStore() });
  await nameOf('funny');
  clock.advance(TTL);
  expect(await sent(() => nameOf('funny'))).toEqual([]);
  await (await spawn()).orm.em.fork().nativeUpdate(Category, 1, { name: 'Theirs' });
  clock.advance(TTL);
  expect(await nameOf('funny')).toBe('Theirs');
});

test('once one key has shown a newer row, no other gives the older', async () => {
  const { nameOf, byId, sql } = await byRows();
  await byId.find(1);
  await sql(`update category set slug = 'witty', name = 'Witty' where id = 1`);
  expect(await nameOf('witty')).toBe('Witty');
  expect([(await byId.find(1)).name, await nameOf('funny')]).toEqual(['Witty', undefined]);
});

test('a failed query fails its callers and is not kept', async () => {
  const { nameOf, failNext } = await byRows();
  failNext(CATEGORY_ROWS);
  const results = await Promise.allSettled([nameOf('funny'), nameOf('news')]);
  expect(results.map(({ status }) => status)).toEqual(['rejected', 'rejected']);
  expect(await nameOf('funny')).toBe('Funny');
});

test('with a pool of one, a miss in a transaction answers, and the cache fills behind it', async () => {
  const { nameOf, bySlug, orm, cache } = await byRows({}, { orm: { pool: { min: 0, max: 1 } } });
  let filled;
  await orm.em.fork().transactional(async () => {
    expect(await nameOf('funny')).toBe('Funny');
    filled = nextEvent(cache, 'fallback');
    expect(bySlug.peek('funny')).toBeUndefined();
  });
  await filled;
  await nameOf('funny');
  expect(cache.stats().Category).toMatchObject({ rows: 1, fallbacks: 2 });
});

test('references lose their joins, and are read once', async () => {
  const { fork, sent, Order } = await shop({ table: { mode: 'rows' } });
  const page = () => fork().findAll(Order, { populate: ['status', 'plan'], strategy: 'joined' });
  expect(await sent(page)).toHaveLength(3);
  expect(await sent(page)).toEqual([expect.not.stringContaining('join')]);
});

test('scopes apply, and what needs the whole table says why it cannot have it', async () => {
  const { bySlug, nameOf, Category, orm, queries } = await byRows();
  await nameOf('funny');
  expect(await queries(() => disable(() => nameOf('funny')))).toBe(1);
  expect(await queries(() => testing(() => nameOf('funny')))).toBe(1);
  for (const call of ['all', 'snapshot']) {
    await expect(bySlug[call]()).rejects.toThrow(`Category: ${call}() needs the whole table, and mode: 'rows'`);
  }
  await expect(cachedOnly(() => orm.em.fork().find(Category, { kind: 'light' }))).rejects.toThrow('a unique key');
  expect(() => finderCache({ mode: 'rows', finders: { a: { index: String } } })).toThrow('needs every row');
  expect(() => finderCache({ mode: 'row' })).toThrow("'table' or 'rows'");
});
