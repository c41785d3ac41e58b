import { IsolationLevel, RequestContext } from '@mikro-orm/core';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { BLOG_ROWS, blog } from '../../support/blog.ts';
import { gate, json, nextEvent } from '../../support/world.ts';

describe('the next lookup has the change after', () => {
  let world;
  const cleanUps = [];
  beforeAll(async () => {
    world = await blog({ table: { orderBy: { id: 'asc' } }, closeWith: (close) => cleanUps.push(close) });
    await world.sql(`create procedure rename_all() language sql as $$ update category set name = 'Called' $$`);
  });
  afterAll(() => Promise.all(cleanUps.map((close) => close())));
  beforeEach(async () => {
    await world.sql(`truncate section, category, tag, post restart identity cascade; ${BLOG_ROWS}`);
    world.cache.reset();
  });

  const raw = (sql) => (em) => em.execute(sql);
  const writes = {
    'a flushed insert': (em, { Category }) => em.persist(em.create(Category, { slug: 'x', name: 'X' })).flush(),
    'a flushed update': async (em, { Category }) => {
      (await em.findOne(Category, 1)).name = 'X';
      await em.flush();
    },
    'a flushed delete': (em, { Category }) => em.remove(em.getReference(Category, 3)).flush(),
    'a flush without a transaction': (em, { Category }) =>
      em
        .fork({ disableTransactions: true })
        .persist(em.create(Category, { slug: 'x', name: 'X' }, { persist: false }))
        .flush(),
    nativeUpdate: (em, { Category }) => em.nativeUpdate(Category, { kind: 'light' }, { name: 'X' }),
    nativeDelete: (em, { Category }) => em.nativeDelete(Category, { slug: 'cats' }),
    insertMany: (em, { Category }) =>
      em.insertMany(Category, [
        { slug: 'x', name: 'X' },
        { slug: 'y', name: 'Y' },
      ]),
    upsert: (em, { Category }) => em.upsert(Category, { slug: 'news', name: 'X' }),
    upsertMany: (em, { Category }) =>
      em.upsertMany(Category, [
        { slug: 'news', name: 'X' },
        { slug: 'y', name: 'Y' },
      ]),
    'a QueryBuilder update': (em, { Category }) =>
      em
        .qb(Category)
        .update({ name: 'X' })
        .where({ section: { name: 'Fun' } })
        .execute(),
    'a QueryBuilder truncate': (em, { Category }) => em.qb(Category).truncate().execute(),
    'connection.transactional': (em) =>
      em
        .getConnection()
        .transactional((trx) => em.getConnection().execute(`update category set name = 'X'`, [], 'run', trx)),
    'unquoted SQL in capitals': raw(`UPDATE ONLY Public.CATEGORY AS c SET name = 'X'`),
    'SQL behind comments': raw(`/* select /* nested */ */ -- select\n delete from category where id = 3`),
    'a write in a CTE': raw(`with gone as (delete from category where id = 3 returning *) select * from gone`),
    'the second of two statements': raw(`select ';', $a$'$a$, E'\\''; update category set name = 'X'`),
    'a transaction in one string': raw(`begin; update category set name = 'X'; commit`),
    MERGE: raw(
      `merge into category c using section s on c.section_id = s.id when matched then update set name = s.name`,
    ),
    TRUNCATE: raw('truncate tag, category cascade'),
    'EXPLAIN ANALYZE': raw(`explain analyze update category set name = 'X'`),
    CALL: raw('call rename_all()'),
    DO: raw(`do $$ begin update category set name = 'X'; end $$`),
    DDL: raw(`alter table category alter name type text using upper(name)`),
    'a delete that cascades': (em, { Section }) => em.nativeDelete(Section, 1),
    'a key update that cascades': (em, { Section }) => em.nativeUpdate(Section, 1, { id: 7 }),
    'a truncate that cascades': raw('truncate section cascade'),
  };
  for (const [name, write] of Object.entries(writes)) {
    test(name, async () => {
      const { Category, bySlug, orm, oracle } = world;
      const before = json(await bySlug.all());
      await write(orm.em.fork(), world);
      const expected = json(await oracle.em.fork().findAll(Category, { orderBy: { id: 'asc' } }));
      expect(expected).not.toEqual(before);
      expect(json(await bySlug.all())).toEqual(expected);
    });
  }

  const harmless = {
    'a write to another table': (em, { Post }) =>
      em.nativeUpdate(Post, 1, { title: 'update category; delete from category', category: 2 }),
    'an update of a parent that keeps its key': (em, { Section }) => em.nativeUpdate(Section, { id: 1 }, { name: 'X' }),
    'an insert into a parent': (em, { Section }) => em.insert(Section, { name: 'X' }),
    'a locking read': (em) =>
      em.transactional((tx) => tx.execute('with c as (select * from category for update) select * from c')),
    'a rollback': (em, { Category }) =>
      expect(
        em.transactional(async (tx) => {
          await tx.nativeUpdate(Category, 1, { name: 'X' });
          throw new Error('undo');
        }),
      ).rejects.toThrow('undo'),
  };
  for (const [name, work] of Object.entries(harmless)) {
    test(`(and nothing is expired by ${name})`, async () => {
      const funny = await world.bySlug.find('funny');
      await work(world.orm.em.fork(), world);
      expect(world.bySlug.peek('funny')).toBe(funny);
    });
  }
});

test('a row inserted on a cold cache is seen by its transaction only, and is gone after a rollback', async () => {
  const { Category, bySlug, orm } = await blog();
  const em = orm.em.fork();
  await em.begin();
  await em.insert(Category, { slug: 'draft', name: 'Draft' });
  expect((await bySlug.using(em).find('draft')).name).toBe('Draft');
  expect(await bySlug.using(em).all()).toHaveLength(4);
  expect((await bySlug.using(em).snapshot()).has('draft')).toBe(true);
  expect(await bySlug.find('draft')).toBeNull();
  expect(bySlug.using(em).peek('funny')).toBeUndefined();
  await em.rollback();
  expect(await bySlug.using(em).find('draft')).toBeNull();
  expect(await bySlug.all()).toHaveLength(3);
});

test('the ambient transaction is followed, while others stay on memory', async () => {
  const { Category, nameOf, cache, orm, sent } = await blog();
  await cache.warm();
  const [written, checked] = [gate(), gate()];
  const writer = orm.em.fork().transactional(async (em) => {
    expect(await sent(() => nameOf('funny'))).toEqual([]);
    await em.nativeUpdate(Category, 1, { name: 'New' });
    expect(await nameOf('funny')).toBe('New');
    written.open();
    await checked;
  });
  await Promise.race([written, writer]);
  expect(await sent(async () => expect(await nameOf('funny')).toBe('Funny'))).toEqual([]);
  checked.open();
  await writer;
  expect(await nameOf('funny')).toBe('New');
});

test('a committed savepoint in a transaction that rolls back is never seen', async () => {
  const { Category, bySlug, nameOf, cache, orm } = await blog();
  await cache.warm();
  const em = orm.em.fork();
  await em.begin();
  await em.transactional((inner) => inner.nativeUpdate(Category, 1, { name: 'Inner' }));
  expect((await bySlug.using(em).find('funny')).name).toBe('Inner');
  expect(await nameOf('funny')).toBe('Funny');
  await em.rollback();
  expect(await nameOf('funny')).toBe('Funny');
  expect(cache.stats().Category.loads).toBe(1);
});

test('a write outlasts a savepoint that rolls back after it', async () => {
  const { Category, nameOf, cache, orm } = await blog();
  await cache.warm();
  await orm.em.fork().transactional(async (em) => {
    await em.nativeUpdate(Category, 1, { name: 'Outer' });
    await expect(em.transactional(() => Promise.reject(new Error('undo')))).rejects.toThrow('undo');
    expect(await nameOf('funny')).toBe('Outer');
  });
  expect(await nameOf('funny')).toBe('Outer');
});

test('an after-commit subscriber registered before the cache sees the new value', async () => {
  const seen = [];
  let world;
  const subscriber = { afterTransactionCommit: async () => seen.push(await world.nameOf('funny')) };
  world = await blog({ orm: { subscribers: [subscriber], pool: { min: 0, max: 1 } } });
  const { Category, cache, orm } = world;
  await cache.warm();
  await RequestContext.create(orm.em, async () => {
    (await orm.em.findOne(Category, 1)).name = 'Flushed';
    await orm.em.flush();
    await orm.em.transactional((em) => em.nativeUpdate(Category, 1, { name: 'Committed' }));
  });
  expect(seen).toEqual(['Flushed', 'Committed']);
});

const strictStarts = {
  'the isolationLevel option': (em) => em.begin({ isolationLevel: IsolationLevel.REPEATABLE_READ }),
  'SET TRANSACTION': async (em) => {
    await em.begin();
    await em.execute('set transaction isolation level serializable');
  },
  "the database's default": (em) => em.begin(),
};
for (const [name, begin] of Object.entries(strictStarts)) {
  test(`a transaction at repeatable read or above keeps its own view, by ${name}`, async () => {
    const serializableByDefault = `do $$ begin execute format('alter database %I set default_transaction_isolation = serializable', current_database()); end $$`;
    const { Category, bySlug, nameOf, cache, orm } = await blog({
      before: name.includes('default') ? serializableByDefault : undefined,
    });
    await cache.warm();
    const em = orm.em.fork();
    await begin(em);
    await em.execute('select count(*) from post');
    await orm.em.fork().nativeUpdate(Category, 1, { name: 'New' });
    expect(await nameOf('funny')).toBe('New');
    expect((await bySlug.using(em).find('funny')).name).toBe('Funny');
    await em.rollback();
  });
}

test('with a pool of one, a cold lookup and a miss inside a transaction still answer, and the table then warms', async () => {
  const { bySlug, nameOf, cache, orm } = await blog({ orm: { pool: { min: 0, max: 1 } } });
  const loaded = nextEvent(cache, 'load');
  await orm.em.fork().transactional(async () => {
    expect(await nameOf('funny')).toBe('Funny');
    await bySlug.load();
  });
  await loaded;
  await bySlug.load();
  const em = orm.em.fork();
  await em.begin();
  const outside = nameOf('nope');
  expect(await bySlug.using(em).find('nope')).toBeNull();
  await em.commit();
  expect(await outside).toBeUndefined();
  expect(cache.stats().Category.loads).toBe(1);
});

test('every index agrees with SQL after a code moves to another row', async () => {
  const { Category, bySlug, orm } = await blog();
  expect((await bySlug.find('funny')).id).toBe(1);
  expect(await bySlug.find('old')).toBeNull();
  await orm.em.fork().nativeUpdate(Category, 1, { slug: 'old' });
  await orm.em.fork().nativeUpdate(Category, 2, { slug: 'funny' });
  expect((await bySlug.findMany(['funny', 'old', 'news'])).map((row) => row?.id)).toEqual([2, 1, undefined]);
  expect((await Category.finderCache().findMany([1, 2])).map((row) => row.slug)).toEqual(['old', 'funny']);
});

test("warming takes nothing from the caller's EntityManager", async () => {
  const { Category, bySlug, cache, orm } = await blog();
  await RequestContext.create(orm.em, async () => {
    await orm.em.findOne(Category, 1, { fields: ['slug'] });
    (await orm.em.findOne(Category, 2)).name = 'Edited';
    orm.em.create(Category, { slug: 'pending', name: 'Pending' });
    await cache.warm();
  });
  expect((await bySlug.all()).map((row) => row.name)).toEqual(['Funny', 'News', 'Cats']);
});
