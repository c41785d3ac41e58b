import { IsolationLevel, LockMode, NotFoundError, raw, wrap } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cachedOnly, disable } from '../../../src/index.ts';
import { blog, CATEGORY_ROWS, TTL } from '../../support/blog.ts';
import { catalog } from '../../support/catalog-world.ts';
import { shop } from '../../support/shop.ts';
import { json, nextEvent } from '../../support/world.ts';

test('every read method answers from memory, on repositories too', async () => {
  const { fork, sent, Status } = await shop();
  const statements = await sent(async () => {
    for (const source of [
      (m, ...a) => fork()[m](Status, ...a),
      (m, ...a) =>
        fork()
          .getRepository(Status)
          [m](...a),
    ]) {
      expect((await source('findOne', { code: 'c3' })).id).toBe(3);
      expect((await source('findOneOrFail', '4')).code).toBe('c4');
      await expect(source('findOneOrFail', { name: 'none' })).rejects.toThrow(NotFoundError);
      expect(await source('find', { id: [1, 2, 3], code: { $in: ['c2', 'c3', 'c4'] } })).toHaveLength(2);
      expect(await source('findAll')).toHaveLength(7);
      expect(await source('count', { name: 'status 1' })).toBe(1);
      const [page, total] = await source('findAndCount', {}, { orderBy: { id: 'desc' }, limit: 2, offset: 1 });
      expect([page.map(({ id }) => id), total]).toEqual([[6, 5], 7]);
    }
  });
  expect(statements).toEqual([]);
});

test("entities are the caller's own: flush sends nothing, or the one update", async () => {
  const { fork, sent, Country } = await catalog();
  const em = fork();
  const country = await em.findOne(Country, { code: 'c1' }, { populate: ['currency', 'regions'] });
  expect(await em.findOne(Country, { code: 'c1' })).toBe(country);
  expect(await sent(() => em.flush())).toEqual([]);

  country.extra.tags.push('edited');
  country.since.setUTCFullYear(1999);
  country.hours.opensAt = 99;
  const other = await fork().findOne(Country, { code: 'c1' });
  expect([other.extra.tags, other.since.getUTCFullYear(), other.hours.opensAt]).toEqual([['Apple'], 2020, 1]);
  expect((await em.find(Country, { code: 'c1' }))[0].hours.opensAt).toBe(99);
  expect(await sent(() => em.flush())).toEqual(['begin', expect.stringMatching(/^update "country"/), 'commit']);
  expect((await fork().findOne(Country, { code: 'c1' })).extra.tags).toEqual(['Apple', 'edited']);
});

test('hooks run once for each entity read, as they do from SQL', async () => {
  const loaded = [];
  const { orm, cache, sent, Category } = await blog({
    schema: { hooks: { onLoad: [({ entity }) => loaded.push(entity.slug)] } },
  });
  await cache.warm();
  loaded.length = 0;
  expect(await sent(() => orm.em.fork().find(Category, { kind: 'light' }))).toEqual([]);
  expect(loaded).toEqual(['funny', 'cats']);
});

test('collections of a cached table load from memory, unless refreshed', async () => {
  const { fork, sent, Country } = await catalog();
  const country = await fork().findOne(Country, 2);
  expect(await sent(() => country.regions.load())).toEqual([]);
  expect(country.regions).toHaveLength(3);
  expect(await sent(() => fork().findOne(Country, 2, { populate: ['regions'], strategy: 'joined' }))).toEqual([]);
  expect(await sent(async () => expect(await country.towns.loadCount()).toBe(3))).toEqual([]);
  expect(await sent(() => country.regions.load({ refresh: true }))).toHaveLength(1);
});

test("text is sorted by the database's collation, which is read once per version", async () => {
  const { fork, sent, oracle, Topic, twin } = await catalog();
  const options = { orderBy: [{ name: 'asc' }, { id: 'asc' }], filters: false };
  const names = async (em, entity) => (await em.findAll(entity, { ...options })).map(({ name }) => name);
  expect(await sent(() => names(fork(), Topic))).toEqual([expect.stringContaining('dense_rank')]);
  const expected = await names(oracle.em.fork(), twin.Topic);
  expect(expected).not.toEqual(expected.toSorted());
  expect(await sent(async () => expect(await names(fork(), Topic)).toEqual(expected))).toEqual([]);
});

test('a unique key that memory lacks is asked about once per ttl', async () => {
  const { fork, sent, sql, clock, Status } = await shop();
  const find = () => fork().findOne(Status, { code: 'c8' });
  expect(await sent(async () => expect([await find(), await find()]).toEqual([null, null]))).toHaveLength(1);
  clock.advance(TTL);
  await fork().findOne(Status, 1);
  await sql(`insert into status values (8, 'c8', 'new')`);
  expect((await find()).name).toBe('new');
  expect(await fork().count(Status)).toBe(8);
});

test('refreshing reaches the database', async () => {
  const { fork, sql, Order, Status } = await shop();
  const em = fork();
  const order = await em.findOne(Order, 1, { populate: ['status'] });
  const status = order.status.$;
  const refreshes = [
    () => em.refresh(status),
    () => em.findOne(Status, 2, { refresh: true }),
    () => order.status.load({ refresh: true }),
    () => wrap(status).init(),
    () => em.refresh(order, { populate: ['status'] }),
    () => em.refresh(order, { populate: ['status'], strategy: 'select-in' }),
    () => em.populate(order, ['status'], { refresh: true }),
  ];
  for (const [i, refresh] of refreshes.entries()) {
    await sql(`update status set name = 'take ${i}' where id = 2`);
    await refresh();
    expect(status.name).toBe(`take ${i}`);
  }
});

test("a finder's where and caseInsensitive never change what the EntityManager returns", async () => {
  const { fork, sent, cache, Country } = await catalog();
  expect(await cache.finder(Country, 'code').find('C1')).not.toBeNull();
  expect(await cache.finder(Country, 'code').find('c3')).toBeNull();
  expect(await fork().findOne(Country, { code: 'C1' })).toBeNull();
  expect(await sent(async () => expect((await fork().findOne(Country, { code: 'c3' })).active).toBe(false))).toEqual(
    [],
  );
});

test('entityManager: false leaves reads alone and keeps the finders', async () => {
  const { fork, sent, Order, Status } = await shop({ table: { entityManager: false } });
  expect(await sent(() => cachedOnly(() => fork().findOne(Status, 1)))).toHaveLength(1);
  expect(await sent(() => fork().findOne(Order, 1, { populate: ['status'] }))).toEqual([
    expect.stringContaining('join'),
  ]);
  expect(await sent(() => Status.finderCache().find(1))).toEqual([]);
});

test('a failed load sends the read to SQL and is reported', async () => {
  const { orm, cache, failNext, Category } = await blog();
  const reported = nextEvent(cache, 'error');
  failNext(CATEGORY_ROWS);
  expect((await orm.em.fork().findOne(Category, 1)).slug).toBe('funny');
  expect(await reported).toMatchObject({ code: 'LOAD_FAILED', entity: 'Category' });
});

test('with a pool of one, a cold read inside a transaction answers', async () => {
  const { orm, Category, Post } = await blog({ orm: { pool: { min: 0, max: 1 } } });
  await orm.em.fork().transactional(async (em) => {
    expect(await em.findAll(Category, { orderBy: { name: 'asc' } })).toHaveLength(3);
    expect(
      (await em.fork({ keepTransactionContext: true }).findOne(Post, 1, { populate: ['category'] })).category.slug,
    ).toBe('funny');
  });
});

describe('cachedOnly', () => {
  test('names what sends a read to SQL; outside it, the same read is honoured', async () => {
    const { fork, oracle, cache, classes, twin } = await catalog();
    const reads = {
      'raw SQL': (em, c) => em.find(c.Country, { id: 1, [raw('lower(code)')]: 'c8' }),
      'order has raw SQL': (em, c) => em.find(c.Country, 1, { orderBy: { [raw('lower(code)')]: 'asc' } }),
      'time or session': (em, c) => em.find(c.Country, { since: { $gt: 'now' } }),
      "'holder' joins a table that is not cached": (em, c) => em.find(c.Badge, { holder: { name: 'Apple' } }),
      "option 'lockMode'": (em, c) =>
        em.transactional((t) => t.find(c.Town, 1, { lockMode: LockMode.PESSIMISTIC_READ })),
      "option 'tomorrow'": (em, c) => em.find(c.Town, 1, { tomorrow: true }),
      'repeatable read': (em, c) =>
        em.transactional((t) => t.find(c.Town, 1), { isolationLevel: IsolationLevel.REPEATABLE_READ }),
      'Customer.country stays': (em, c) =>
        em.find(c.Customer, { [raw('c1.code')]: 'c8' }, { populate: ['country'], strategy: 'joined' }),
    };
    for (const [reason, read] of Object.entries(reads)) {
      const error = await cachedOnly(() => read(fork(), classes)).then(
        () => undefined,
        (thrown) => thrown,
      );
      expect(error, reason).toMatchObject({ code: 'NOT_CACHED', message: expect.stringContaining(reason) });
      expect(error.message).toMatch(new RegExp(`^${error.entity}: .* wrap it in disable`));
      expect(json(await read(fork(), classes))).toEqual(json(await read(oracle.em.fork(), twin.classes)));
    }
    expect(cache.stats().Town.bypasses).toEqual({ option: 4, transaction: 2 });
  });

  test('lets loads, misses, uncached tables and disable() through, and touches no concurrent work', async () => {
    const { orm, Category, Post } = await blog();
    const fork = () => orm.em.fork();
    const [inside, outside] = await Promise.all([
      cachedOnly(async () => [
        (await fork().findOne(Category, 1)).slug,
        await fork().findOne(Category, 99),
        await fork().count(Post, { id: { $gt: 0 } }),
        await disable(() => fork().count(Category, { [raw('id + 0')]: { $gt: 0 } })),
      ]),
      fork().count(Category, { [raw('id + 0')]: { $gt: 1 } }),
    ]);
    expect([inside, outside]).toEqual([['funny', null, 2, 3], 2]);
  });
});
