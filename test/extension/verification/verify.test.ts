import { AsyncLocalStorage } from 'node:async_hooks';
import { inspect } from 'node:util';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { memoryStore } from '../../../src/index.ts';
import { BLOG_ROWS, blog, CATEGORY_ROWS } from '../../support/blog.ts';
import { isMissing, OTHER_DATABASES } from '../../support/databases.ts';
import { randomFrom } from '../../support/random.ts';
import { nextEvent } from '../../support/world.ts';

const RENAME = "update category set name = 'Changed' where slug = 'funny'";
/** The statement with which confirming a mismatch begins. */
const CONFIRMING = /set local lock_timeout/;

async function verified(options) {
  const world = await blog({ ...options, cache: { verify: 1, ...options?.cache } });
  await world.cache.warm();
  return { ...world, em: () => world.orm.em.fork() };
}

test("the caller gets memory's answer, and a stale table is reported and reloaded at once", async () => {
  const { cache, nameOf, sql, clock, compared, mismatches, sent } = await verified();
  expect(await sent(() => nameOf('funny'))).toEqual([]);
  expect(await sent(compared)).toEqual([expect.stringMatching(CATEGORY_ROWS)]);
  await sql(RENAME);
  clock.advance(1234);
  const reload = nextEvent(cache, 'load');
  expect(await nameOf('funny')).toBe('Funny');
  await Promise.all([compared(), reload]);
  expect(mismatches).toEqual([
    {
      entity: 'Category',
      kind: 'stale',
      schema: undefined,
      read: "Category.finderCache('slug').find(?)",
      difference: '[0].name differs',
      age: 1234,
      values: expect.any(Function),
    },
  ]);
  expect(mismatches[0].values()).toEqual({ given: ['funny'], memory: 'Funny', sql: 'Changed' });
  expect(cache.stats().Category).toMatchObject({ verified: 2, mismatches: 1, loads: 2 });
  expect(await nameOf('funny')).toBe('Changed');
});

describe.each([
  ['fingerprints', {}],
  ['tokens', { cache: { store: memoryStore() } }],
  ['rows mode', { table: { mode: 'rows' } }],
  ...OTHER_DATABASES.filter((database) => !isMissing(database)).map((database) => [
    database,
    { database, seed: BLOG_ROWS.replace('T03:04:05Z', '') },
  ]),
])('with %s', (_, options) => {
  test('a stale row is found through a finder, peek, the EntityManager and a reference', async () => {
    const { bySlug, nameOf, em, Category, Post, sql, compared, mismatches } = await verified(options);
    const reads = [
      () => nameOf('funny'),
      async () => bySlug.peek('funny')?.name ?? nameOf('funny'),
      async () => (await em().findOne(Category, { slug: 'funny' })).name,
      async () => (await em().find(Category, { id: [1, 2] }, { orderBy: { id: 'asc' } }))[0].name,
      async () => (await em().findOne(Post, 1, { populate: ['category'], strategy: 'joined' })).category.name,
    ];
    for (const [i, read] of reads.entries()) {
      const before = await read();
      await compared();
      await sql(`update category set name = 'Name ${i}' where id = 1`);
      expect(await read()).toBe(before);
      await compared();
      expect(mismatches.splice(0), String(read)).toMatchObject([{ entity: 'Category', kind: 'stale' }]);
      expect(await read()).toBe(`Name ${i}`);
    }
  });
});

test('rows that have come or gone are named, and no value is in the event or the log', async () => {
  const { cache, em, Category, sql, compared, warnings } = await verified({ watchMismatches: false });
  const read = () => em().find(Category, { secret: { $in: ['s1', 's2'] } }, { orderBy: { id: 'desc' }, limit: 5 });
  await sql("update category set secret = 's2' where id = 2");
  await read();
  await compared();
  expect(warnings).toEqual([
    "[finder-cache] mismatch (stale): Category: [0] is missing in memory in find(Category, { secret: { $in: [?] } }, { orderBy: { id: 'desc' }, limit: 5 }).",
  ]);

  await read();
  await sql('update category set secret = null where id = 2');
  const [event] = await Promise.all([nextEvent(cache, 'mismatch'), read()]);
  expect(event.difference).toBe('[0] is only in memory');
  expect(inspect(event, { depth: 9, showHidden: true }) + JSON.stringify(event)).not.toMatch(/s1|s2|news/i);
  expect(event.values()).toMatchObject({ memory: { slug: 'news', secret: 's2' }, sql: undefined });
});

test('a result in the statement cache can be stale too', async () => {
  const { em, Category, sql, compared, mismatches } = await verified();
  const read = () => em().find(Category, {}, { orderBy: { settings: { size: { w: 'asc' } }, id: 'asc' } });
  await sql(RENAME);
  await read();
  // The table is again as it was loaded, and the kept rows are from in between.
  await sql("update category set name = 'Funny' where id = 1; update category set name = name where id > 1");
  expect((await read())[0].name).toBe('Changed');
  await compared();
  expect(mismatches).toMatchObject([{ kind: 'stale' }]);
  expect((await read())[0].name).toBe('Funny');
});

describe('an index that orders ties otherwise gives `order`', () => {
  const seed = `insert into category (slug, name, kind) select 'c' || i, 'n' || (2000 - i), 'k' from generate_series(1, 900) i;
    create index on category (kind, name); analyze category`;
  const before = `do $$ begin execute format('alter database %I set enable_seqscan = off', current_database());
    execute format('alter database %I set enable_bitmapscan = off', current_database()); end $$`;
  test.each([
    ['the same rows', {}, '[0] is another row'],
    ['another page', { limit: 3, offset: 2, orderBy: { kind: 'asc' } }, '[0] is missing in memory'],
  ])('for %s', async (_, options, difference) => {
    const { em, Category, compared, mismatches, cache, sent } = await verified({ seed, before });
    await em().find(Category, { kind: 'k' }, options);
    await compared();
    expect(mismatches).toMatchObject([{ kind: 'order', difference }]);
    // The same two answers are not confirmed again.
    await em().find(Category, { kind: 'k' }, options);
    expect(await sent(compared)).toHaveLength(1);
    expect(cache.stats().Category).toMatchObject({ loads: 1, verified: 2, mismatches: 2 });
  });
});

describe('there is no alarm', () => {
  test('where this process writes between the two answers', async () => {
    const { em, Category, nameOf, pauseAfter, compared, mismatches, cache } = await verified();
    const busy = pauseAfter(CATEGORY_ROWS);
    await nameOf('news');
    await busy.reached;
    await nameOf('funny');
    await em().nativeUpdate(Category, 1, { name: 'Changed' });
    busy.resume();
    await compared();
    expect([mismatches, cache.stats().Category.verified]).toEqual([[], 2]);
  });

  test('where it writes while a difference is being confirmed', async () => {
    const { em, Category, nameOf, sql, pauseAfter, compared, mismatches } = await verified();
    await sql(RENAME);
    const confirming = pauseAfter(CONFIRMING);
    await nameOf('funny');
    await confirming.reached;
    await em().nativeUpdate(Category, 1, { name: 'Again' });
    confirming.resume();
    await compared();
    expect(mismatches).toEqual([]);
  });

  test('where its commit has reached the database, and has yet to return', async () => {
    const { em, nameOf, sql, compared, mismatches, oracle } = await verified();
    const lock = oracle.em.fork();
    await lock.begin();
    await lock.execute('lock table section');
    const writing = em().execute(`begin; ${RENAME}; commit; select count(*) from section`);
    await vi.waitFor(
      async () => expect(await sql("select from category where name = 'Changed'")).toHaveLength(1),
      30_000,
    );
    expect(await nameOf('funny')).toBe('Funny');
    await compared();
    await lock.rollback();
    await writing;
    expect(mismatches).toEqual([]);
  });

  test('where a row comes and goes again, so that a reload would give the same', async () => {
    const { em, Category, sql, pauseAfter, compared, mismatches } = await verified();
    await sql("insert into category (slug, name) values ('brief', 'Brief')");
    const first = pauseAfter(/count\(\*\)/);
    expect(await em().count(Category)).toBe(3);
    await first.reached;
    const second = pauseAfter(/count\(\*\)/);
    first.resume();
    await second.reached;
    await sql("delete from category where slug = 'brief'");
    second.resume();
    await compared();
    expect(mismatches.map(({ kind }) => kind)).toEqual(['stale']);
  });

  test('where a miss finds a row that has gone again by the time of the transaction', async () => {
    const { em, nameOf, sql, pauseAfter, compared, mismatches } = await verified();
    const [insert, remove] = [
      "insert into category (slug, name) values ('brief', 'Brief')",
      'delete from category where id > 3',
    ];
    await em().execute(insert);
    const busy = pauseAfter(/"slug" = \?$/);
    await nameOf('news');
    await busy.reached;
    expect(await nameOf('brief')).toBe('Brief');
    await em().execute(remove);
    const [load, confirming] = [pauseAfter(/ limit \?$/), pauseAfter(CONFIRMING)];
    busy.resume();
    await load.reached;
    await sql(insert);
    load.resume();
    await confirming.reached;
    await sql(remove);
    confirming.resume();
    await compared();
    expect(mismatches).toEqual([]);
  });

  test('where an owner that is not cached changes at each step', async () => {
    const { em, Post, nameOf, sql, pauseAfter, compared, mismatches } = await verified();
    const confirming = pauseAfter(CONFIRMING);
    const busy = pauseAfter(CATEGORY_ROWS);
    await nameOf('news');
    await busy.reached;
    await em().findOne(Post, 1, { populate: ['category'], strategy: 'joined' });
    await sql('update post set category_id = 2 where id = 1');
    busy.resume();
    await confirming.reached;
    await sql('update post set category_id = 3 where id = 1');
    confirming.resume();
    await compared();
    expect(mismatches).toEqual([]);
  });

  test('where the caller goes on to change its condition, its rows and its filters', async () => {
    const filters = { of: { cond: ({ kind }) => ({ kind }), default: true } };
    const { cache, em, Category, bySlug, compared, mismatches } = await verified({ schema: { filters } });
    const own = em();
    own.setFilterParams('of', { kind: 'light' });
    const where = { id: { $in: [1, 2] } };
    const [[row]] = await Promise.all([own.find(Category, where), bySlug.using(own).findMany(['funny', 'cats'])]);
    row.settings.colors.push('blue');
    where.id.$in.length = 0;
    own.setFilterParams('of', { kind: 'heavy' });
    await compared();
    expect([mismatches, cache.stats().Category.verified]).toEqual([[], 2]);
  });

  test('where a filter reads the request, which is the one that SQL is asked for', async () => {
    const request = new AsyncLocalStorage();
    const filters = { of: { cond: () => ({ kind: request.getStore()?.kind ?? 'none' }), default: true, args: false } };
    const { cache, bySlug, sql, compared, mismatches } = await verified({ schema: { filters } });
    const all = (store) => request.run(store, () => bySlug.all());
    const moving = { kind: 'light' };
    expect((await Promise.all([all({ kind: 'heavy' }), all(moving)])).map((rows) => rows.length)).toEqual([1, 2]);
    moving.kind = 'heavy';
    await compared();
    expect([mismatches, cache.stats().Category.verified]).toEqual([[], 2]);

    await sql(RENAME);
    await all({ kind: 'heavy' });
    await compared();
    expect(mismatches).toEqual([]);
    await all({ kind: 'light' });
    await compared();
    expect(mismatches).toMatchObject([{ kind: 'stale' }]);
  });
});

describe('the work is bounded', () => {
  test('about the given share of reads is compared, on the hot path too', async () => {
    const { cache, orm, Category, Tag, nameOf, compared } = await blog({ table: { verify: 0.1 } });
    onTestFinished(vi.spyOn(Math, 'random').mockImplementation(randomFrom(7)).mockRestore);
    const reads = [
      () => nameOf('funny'),
      () => orm.em.fork().findOne(Category, 1),
      () => orm.em.fork().count(Category),
    ];
    for (const read of reads) {
      const before = cache.stats().Category.verified;
      for (let i = 0; i < 600; i++) await read();
      await compared();
      expect(cache.stats().Category.verified - before).toBeGreaterThan(35);
      expect(cache.stats().Category.verified - before).toBeLessThan(85);
    }
    await cache.finder(Tag).find(1);
    await compared();
    expect(cache.stats().Tag.verified).toBe(0);
  });

  test('one statement is under way at a time, and reads past the backlog are not compared', async () => {
    const { cache, nameOf, pauseAfter, sent, compared } = await verified();
    const busy = pauseAfter(CATEGORY_ROWS);
    const statements = await sent(async () => {
      for (let i = 0; i < 1000; i++) await nameOf('funny');
      await busy.reached;
    });
    expect(statements).toHaveLength(1);
    busy.resume();
    await compared();
    expect(cache.stats().Category).toMatchObject({ hits: 1000, verified: 256 });
  });

  test('a table whose differences take long to confirm gets only its share of the time', async () => {
    const { nameOf, sql, clock, pauseAfter, compared, mismatches } = await verified({
      cache: { ttl: 1e9, expiresIn: 1e9 },
    });
    await sql(RENAME);
    const confirming = pauseAfter(CONFIRMING);
    await nameOf('funny');
    await confirming.reached;
    clock.advance(3000);
    confirming.resume();
    await compared();
    await nameOf('funny');
    await sql("update category set name = 'Again' where id = 1");
    for (const count of [1, 2]) {
      await nameOf('funny');
      await compared();
      expect(mismatches).toHaveLength(count);
      clock.advance(30_000);
    }
  });

  test('a pool of one connection serves a transaction, and the comparison after it', async () => {
    const { em, Post, sql, compared, mismatches } = await verified({ orm: { pool: { min: 0, max: 1 } } });
    await sql(RENAME);
    const read = (from) => from.findOne(Post, 1, { populate: ['category'], strategy: 'joined' });
    await em().transactional(async (inside) => expect((await read(inside)).category.name).toBe('Funny'));
    await compared();
    expect(mismatches).toMatchObject([{ kind: 'stale' }]);
  });

  test("a tenant's schema is compared with its own table", async () => {
    const { orm, cache, Category, sql, compared, mismatches } = await verified();
    await sql(
      "create schema t1; create table t1.category (like category including all); insert into t1.category (slug, name) values ('funny', 'Own')",
    );
    const reads = async () => {
      await cache
        .finder(Category, 'slug')
        .using(orm.em.fork({ schema: 't1' }))
        .find('funny');
      await orm.em.fork({ schema: 't1' }).findAll(Category);
      await compared();
    };
    await reads();
    expect([mismatches, cache.stats().Category.verified]).toEqual([[], 2]);
    await sql("update t1.category set name = 'Changed'");
    await reads();
    expect(mismatches).toMatchObject([{ kind: 'stale', schema: 't1' }]);
  });

  test('closing drops the backlog', async () => {
    const { orm, nameOf, compared, sent } = await verified();
    const statements = await sent(async () => {
      for (let i = 0; i < 100; i++) await nameOf('funny');
      await orm.close();
      await compared();
    });
    expect(statements.length).toBeLessThan(5);
  });
});
