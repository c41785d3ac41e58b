import { expect, onTestFinished, test } from 'vitest';
import { FinderCache, memoryStore } from '../../../src/index.ts';
import { blog, TTL } from '../../support/blog.ts';
import { startPostgres } from '../../support/postgres.ts';
import { until } from '../../support/redis.ts';
import { nextEvent } from '../../support/world.ts';

const [HIDE, SHOW] = ['alter table category rename to hidden', 'alter table hidden rename to category'];

test('it is false while a table cannot be loaded, and recovers with no traffic but the probe', async () => {
  const { cache, sql, nameOf, clock } = await blog();
  const healthy = {
    ok: true,
    tables: { Category: { ok: true }, Tag: { ok: true } },
    stores: { postgres: { ok: true } },
  };
  expect(cache.health()).toEqual(healthy);
  await cache.warm();
  await sql(HIDE);
  clock.advance(TTL);
  await expect(nameOf('funny')).rejects.toThrow();

  const retried = nextEvent(cache, 'error', ({ code }) => code === 'LOAD_FAILED');
  expect(cache.health()).toMatchObject({
    ok: false,
    tables: {
      Category: { ok: false, code: 'LOAD_FAILED', problem: expect.stringContaining('category') },
      Tag: { ok: true },
    },
  });
  await retried;

  await sql(SHOW);
  const loaded = nextEvent(cache, 'load');
  expect(cache.health().ok).toBe(false);
  await loaded;
  expect(cache.health()).toEqual(healthy);
});

test('it is false where the last rows are served, or the EntityManager has gone to SQL', async () => {
  const standing = await blog({ cache: { staleIfError: TTL } });
  await standing.cache.warm();
  await standing.sql(HIDE);
  standing.clock.advance(TTL);
  expect(await standing.nameOf('funny')).toBe('Funny');
  expect(standing.cache.health().ok).toBe(false);

  const { cache, orm, Category, failNext } = await blog();
  failNext(/ limit \?$/);
  expect(await orm.em.fork().count(Category)).toBe(3);
  expect(cache.health().tables.Category).toMatchObject({ ok: false, problem: expect.stringContaining('injected') });
});

test('it is false while a load hangs, also once another has taken its place', async () => {
  const { cache, oracle, nameOf } = await blog();
  const migration = oracle.em.fork();
  await migration.begin();
  await migration.execute('lock table category');
  const lookup = nameOf('funny');
  await until(() => !cache.health().ok);
  expect(cache.health().tables.Category.problem).toContain('does not answer');
  await migration.rollback();
  expect(await lookup).toBe('Funny');
  await until(() => cache.health().ok);
});

test('a table past maxRows is named, until it fits again', async () => {
  const { cache, sql, clock } = await blog({ table: { maxRows: 2 } });
  await expect(cache.warm()).rejects.toThrow();
  expect(cache.health()).toMatchObject({ ok: false, tables: { Category: { code: 'TOO_MANY_ROWS' } } });
  await sql('delete from category where id = 3');
  clock.advance(TTL);
  const loaded = nextEvent(cache, 'load');
  cache.health();
  await loaded;
  expect(cache.health().ok).toBe(true);
});

test("a table that 'where' narrows need not fit whole", async () => {
  const { cache } = await blog({ table: { maxRows: 2, where: { active: true } } });
  await cache.warm();
  expect(cache.health()).toMatchObject({ ok: true, tables: { Category: { ok: true } } });
});

test('a store that fails is named until it answers, and leaves the cache ok', async () => {
  let down = true;
  const open = (host) => {
    const session = memoryStore().open(host);
    return { ...session, read: (...args) => (down ? Promise.reject(new Error('no route')) : session.read(...args)) };
  };
  const { cache, nameOf, clock } = await blog({ table: { store: { name: 'remote', open } } });
  await nameOf('funny');
  expect(cache.health()).toMatchObject({
    ok: true,
    stores: {
      remote: { ok: false, code: 'STORE_FAILED', problem: expect.stringContaining('no route') },
      postgres: { ok: true },
    },
  });
  down = false;
  clock.advance(TTL);
  await nameOf('funny');
  expect(cache.health().stores.remote).toEqual({ ok: true });
});

test("one tenant's missing schema, a table in shadow and a disabled cache are listed, and take no process out", async () => {
  const tenants = await blog();
  await expect(tenants.bySlug.using(tenants.orm.em.fork({ schema: 'nobody' })).find('funny')).rejects.toThrow();
  const problem = expect.stringContaining("schema 'nobody'");
  expect(tenants.cache.health()).toMatchObject({ ok: true, tables: { Category: { ok: false, problem } } });

  for (const table of [{ shadow: true }, {}]) {
    const { cache, sql } = await blog({ table });
    await sql(HIDE);
    await expect(cache.warm()).rejects.toThrow();
    cache.enabled = !!table.shadow;
    expect(cache.health()).toMatchObject({ ok: true, tables: { Category: { ok: false } } });
  }
});

test("a tenant's snapshot that cannot reach the database makes it false, until the database is back", async () => {
  const server = await startPostgres();
  onTestFinished(() => server.stop());
  const { cache, orm, bySlug, sql } = await blog({ serverUrl: server.url });
  await sql('create schema t1; create table t1.category (like category)');
  await server.halt();
  await expect(bySlug.using(orm.em.fork({ schema: 't1' })).find('funny')).rejects.toThrow();
  await until(() => !cache.health().ok);
  await server.resume();
  await until(() => cache.health().ok && cache.health().tables.Category.ok);
});

test('it is false before the ORM starts and after it closes', async () => {
  const down = { ok: false, tables: {}, stores: {} };
  expect(new FinderCache().health()).toEqual(down);
  const { cache, orm } = await blog();
  await orm.close();
  expect(cache.health()).toEqual(down);
});
