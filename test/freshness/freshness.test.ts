import { expect, test, vi } from 'vitest';
import { disable, memoryStore } from '../../src/index.ts';
import { blog, CATEGORY_ROWS, TTL } from '../support/blog.ts';
import { nextEvent } from '../support/world.ts';

const rename = (name) => `update category set name = '${name}' where slug = 'funny'`;

test('a write by plain SQL is seen once ttl has passed, for one statement when nothing changed', async () => {
  const { nameOf, cache, clock, sql, sent } = await blog();
  await cache.warm();
  clock.advance(TTL);
  expect(await sent(() => Promise.all([nameOf('funny'), nameOf('news')]))).toHaveLength(1);
  await sql(rename('Outside'));
  clock.advance(TTL - 1);
  expect(await nameOf('funny')).toBe('Funny');
  clock.advance(1);
  expect(await nameOf('funny')).toBe('Outside');
});

test('tables that are due together share one round trip', async () => {
  const { Tag, nameOf, cache, clock, sent } = await blog();
  await cache.warm();
  clock.advance(TTL);
  const statements = await sent(async () => {
    await nameOf('funny');
    await Tag.finderCache().find(1);
  });
  expect(statements).toHaveLength(1);
});

test('a changed table that nobody reads is not reloaded by the check of another', async () => {
  const { Tag, nameOf, cache, clock, sql } = await blog();
  await cache.warm();
  await sql(`update tag set name = 'changed' where id = 1`);
  clock.advance(TTL);
  await nameOf('funny');
  expect(cache.stats().Tag.loads).toBe(1);
  expect((await Tag.finderCache().find(1)).name).toBe('changed');
});

test('ttl 0 asks on every lookup', async () => {
  const { nameOf, cache, sql } = await blog({ table: { ttl: 0 } });
  for (const name of ['A', 'B']) {
    await sql(rename(name));
    expect(await nameOf('funny')).toBe(name);
    expect(await nameOf('funny')).toBe(name);
  }
  expect(cache.stats().Category).toMatchObject({ checks: 3, loads: 2 });
});

test('expiresIn reloads whatever the store says', async () => {
  const { nameOf, clock, sql } = await blog({ cache: { store: memoryStore(), ttl: 1000, expiresIn: 2500 } });
  await nameOf('funny');
  await sql(rename('Outside'));
  clock.advance(2499);
  expect(await nameOf('funny')).toBe('Funny');
  clock.advance(1);
  expect(await nameOf('funny')).toBe('Outside');
});

test('the fingerprint belongs to the rows that were read', async () => {
  const { bySlug, clock, sql, pauseAfter } = await blog();
  await sql(`insert into category (slug, name) values ('brief', 'Brief')`);
  const pause = pauseAfter(CATEGORY_ROWS);
  const loading = bySlug.all();
  await pause.reached;
  await sql(`delete from category where slug = 'brief'`);
  pause.resume();
  expect(await loading).toHaveLength(4);
  clock.advance(TTL);
  expect(await bySlug.all()).toHaveLength(3);
});

test('a row that a miss found does not outlive its deletion', async () => {
  const { nameOf, cache, clock, sql } = await blog();
  await cache.warm();
  await sql(`insert into category (slug, name) values ('brief', 'Brief')`);
  expect(await nameOf('brief')).toBe('Brief');
  await sql(`delete from category where slug = 'brief'`);
  clock.advance(TTL);
  expect(await nameOf('brief')).toBeUndefined();
});

test('the bound runs from the start of a slow load', async () => {
  const { nameOf, clock, sql, pauseAfter } = await blog();
  const pause = pauseAfter(CATEGORY_ROWS);
  const first = nameOf('funny');
  await pause.reached;
  await sql(rename('Outside'));
  clock.advance(TTL);
  const second = nameOf('funny');
  pause.resume();
  expect(await Promise.all([first, second])).toEqual(['Funny', 'Outside']);
});

const lookups = {
  find: (finder, slug) => finder.find(slug),
  findMany: async (finder, slug) => (await finder.findMany(['news', slug, 'other']))[1],
};

for (const [name, lookUp] of Object.entries(lookups)) {
  for (const store of [undefined, memoryStore()]) {
    test(`${name}: a load that a commit overtook is not installed (${store?.name ?? 'postgres'} store)`, async () => {
      const { Category, bySlug, orm, pauseAfter } = await blog({ cache: { store } });
      const pause = pauseAfter(CATEGORY_ROWS);
      const early = lookUp(bySlug, 'funny');
      await pause.reached;
      await orm.em.fork().nativeUpdate(Category, 1, { name: 'New' });
      const late = lookUp(bySlug, 'funny');
      pause.resume();
      await early;
      expect((await late).name).toBe('New');
      expect((await lookUp(bySlug, 'funny')).name).toBe('New');
    });
  }

  test(`${name}: a miss that a commit overtook is not remembered`, async () => {
    const { Category, bySlug, cache, orm, pauseAfter } = await blog();
    await cache.warm();
    const pause = pauseAfter(CATEGORY_ROWS);
    const early = lookUp(bySlug, 'late');
    await pause.reached;
    await orm.em.fork().insert(Category, { slug: 'late', name: 'Late' });
    expect((await lookUp(bySlug, 'late')).name).toBe('Late');
    pause.resume();
    expect(await early).toBeNull();
    expect((await lookUp(bySlug, 'late')).name).toBe('Late');
  });

  test(`${name}: a row that an overtaken miss found is not kept`, async () => {
    const { Category, bySlug, cache, orm, sql, pauseAfter } = await blog();
    await cache.warm();
    await sql(`insert into category (slug, name) values ('late', 'Old')`);
    const pause = pauseAfter(CATEGORY_ROWS);
    const early = lookUp(bySlug, 'late');
    await pause.reached;
    await orm.em.fork().nativeUpdate(Category, { slug: 'late' }, { name: 'New' });
    pause.resume();
    await early;
    expect((await lookUp(bySlug, 'late')).name).toBe('New');
  });
}

test('a failed reload rejects its callers, and the next one succeeds', async () => {
  const { Category, nameOf, cache, orm, failNext } = await blog();
  await cache.warm();
  await orm.em.fork().nativeUpdate(Category, 1, { name: 'New' });
  failNext(CATEGORY_ROWS);
  const results = await Promise.allSettled([nameOf('funny'), nameOf('news')]);
  expect(results.map(({ reason }) => reason.message)).toEqual(['injected failure', 'injected failure']);
  expect(cache.stats().Category.lastError.message).toBe('injected failure');
  expect(await nameOf('funny')).toBe('New');
});

test('a failed miss is not remembered', async () => {
  const { bySlug, cache, failNext } = await blog();
  await cache.warm();
  failNext(CATEGORY_ROWS);
  await expect(bySlug.findMany(['a', 'b'])).rejects.toThrow('injected failure');
  expect(await bySlug.findMany(['a', 'b'])).toEqual([null, null]);
});

test('a failing store fails no lookup and no write: the table is reloaded once per ttl', async () => {
  const fail = () => Promise.reject(new Error('store down'));
  const store = { name: 'broken', open: () => ({ read: fail, bump: fail, close: async () => {} }) };
  const { Category, nameOf, cache, orm, clock, sql } = await blog({ cache: { store } });
  const reported = nextEvent(cache, 'error');
  expect([await nameOf('funny'), await nameOf('funny')]).toEqual(['Funny', 'Funny']);
  expect(await reported).toMatchObject({ code: 'STORE_FAILED', cause: { message: 'store down' } });
  await sql(rename('Outside'));
  clock.advance(TTL);
  expect([await nameOf('funny'), await nameOf('funny')]).toEqual(['Outside', 'Outside']);
  expect(cache.stats().Category.loads).toBe(2);
  expect(await orm.em.fork().nativeUpdate(Category, 1, { name: 'New' })).toBe(1);
  expect(await nameOf('funny')).toBe('New');
});

for (const store of [undefined, memoryStore()]) {
  const label = `${store?.name ?? 'postgres'} store`;

  test(`a reload during another process's open transaction does not hide its commit (${label})`, async () => {
    const { Category, nameOf, clock, spawn } = await blog({ cache: { store } });
    const em = (await spawn()).orm.em.fork();
    await em.begin();
    (await em.findOne(Category, 1)).name = 'New';
    await em.flush();
    expect(await nameOf('funny')).toBe('Funny');
    await em.commit();
    clock.advance(TTL);
    expect(await nameOf('funny')).toBe('New');
  });

  test(`two writes spread under a frozen or backward wall clock (${label})`, async () => {
    const { Category, nameOf, clock, spawn } = await blog({ cache: { store } });
    const writer = await spawn();
    const wall = vi.spyOn(Date, 'now');
    for (const [name, time] of [
      ['A', 5000],
      ['B', 5000],
      ['C', 1000],
    ]) {
      wall.mockReturnValue(time);
      await writer.orm.em.fork().nativeUpdate(Category, 1, { name });
      clock.advance(TTL);
      expect(await nameOf('funny')).toBe(name);
    }
    wall.mockRestore();
  });

  test(`loading changes no version, so processes do not expire each other (${label})`, async () => {
    const { cache, clock, spawn } = await blog({ cache: { store } });
    const other = await spawn();
    for (let round = 0; round < 3; round++) {
      await cache.warm();
      await other.cache.warm();
      clock.advance(TTL);
    }
    expect([cache.stats().Category.loads, other.cache.stats().Category.loads]).toEqual([1, 1]);
  });
}

test('invalidate reaches other processes on a token store; reset does not', async () => {
  const { Category, Post, nameOf, clock, sql, spawn } = await blog({ cache: { store: memoryStore() } });
  const other = await spawn();
  await nameOf('funny');
  const calls = [
    () => other.cache.invalidate(Category),
    () => other.cache.invalidate(),
    () => other.cache.finder(Category).invalidate(),
  ];
  for (const [i, invalidate] of calls.entries()) {
    await sql(rename(`N${i}`));
    other.cache.reset();
    clock.advance(TTL);
    expect(await nameOf('funny')).not.toBe(`N${i}`);
    await invalidate();
    clock.advance(TTL);
    expect(await nameOf('funny')).toBe(`N${i}`);
  }
  await expect(other.cache.invalidate(Post)).rejects.toMatchObject({ code: 'NOT_REGISTERED', entity: 'Post' });
});

test('past maxRows, warm and load reject, and lookups go to SQL with an error reported', async () => {
  const { Category, bySlug, nameOf, cache, orm, sent, warnings } = await blog({ table: { maxRows: 2 } });
  const error = { code: 'TOO_MANY_ROWS', entity: 'Category', value: 2 };
  await expect(cache.warm()).rejects.toMatchObject(error);
  await expect(bySlug.load()).rejects.toMatchObject(error);
  expect(warnings).toEqual([expect.stringContaining("Raise 'maxRows'")]);
  expect(await sent(async () => expect(await nameOf('cats')).toBe('Cats'))).toHaveLength(1);
  expect(await bySlug.all()).toHaveLength(3);
  expect(cache.stats().Category).toMatchObject({ bypasses: { 'max-rows': 2 }, rows: 0, lastError: error });
  await orm.em.fork().nativeDelete(Category, 3);
  await bySlug.load();
  expect(bySlug.peek('news').id).toBe(2);
});

test('a load reads the primary while a replica lags', async () => {
  const stale = await blog();
  await stale.orm.close();
  const { Category, bySlug, nameOf, orm } = await blog({
    orm: { replicas: [{ clientUrl: stale.clientUrl, dbName: stale.clientUrl.split('/').at(-1) }] },
  });
  await nameOf('funny');
  await orm.em.fork().nativeUpdate(Category, 1, { name: 'New' });
  const [lagging] = await orm.em.getConnection('read').execute('select name from category where id = 1');
  expect(lagging.name).toBe('Funny');
  expect(await nameOf('funny')).toBe('New');
  await stale.sql(`insert into category (slug, name) values ('ghost', 'Ghost')`);
  expect(await bySlug.find('ghost')).toBeNull();
  expect(await disable(() => bySlug.query({ slug: 'ghost' }))).toEqual([]);
});

test("MikroORM's global result cache does not feed a load", async () => {
  const { Section, bySlug, orm } = await blog({
    table: { populate: ['section'] },
    orm: { resultCache: { global: 600_000 } },
  });
  await bySlug.find('funny');
  await orm.em.fork().nativeUpdate(Section, 1, { name: 'New' });
  expect((await bySlug.find('funny')).section.name).toBe('New');
});
