import { AsyncLocalStorage } from 'node:async_hooks';
import { RequestContext } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { memo } from '../../../src/derived.ts';
import { memoryStore } from '../../../src/index.ts';
import { isMissing } from '../../support/databases.ts';
import { plans } from '../../support/plans.ts';
import { until } from '../../support/redis.ts';
import { VERSION } from '../../support/version.ts';
import { gate } from '../../support/world.ts';

const ONE = { pool: { min: 0, max: 1 } };
const ACME = `create schema acme; create table acme.plan as select 1 as id, 'acme' as code;
  create function enter(tenant text) returns void language sql as $$ select set_config('search_path', tenant, true) $$;
  create function stay() returns void language plpgsql as $$ begin set search_path to acme; end $$;
  create function atomically() returns text begin atomic select set_config('search_path', 'acme', false); end`;

for (const database of ['postgres', 'sqlite', 'mariadb']) {
  describe.skipIf(isMissing(database))(`a transaction that raw SQL leaves on a pool of one, on ${database}`, () => {
    const begins = {
      postgres: ['begin', 'START TRANSACTION; select 1'],
      sqlite: ['begin', 'savepoint a'],
      mariadb: ['begin', 'set autocommit = 0'],
    };
    for (const begin of begins[database]) {
      test(`${begin}: a cold lookup neither ends it nor keeps what it sees there`, async () => {
        const { Plan, code, execute, cache, oracle, sent } = await plans({ database, orm: ONE });
        const stored = async () => (await oracle.em.fork().findOne(Plan, 1)).code;
        for (const [end, expected] of [
          ['rollback', 'free'],
          ['commit', 'basic'],
        ]) {
          cache.reset();
          await execute(begin);
          await execute(`update plan set code = 'basic' where id = 1`);
          expect([await code(), await stored()]).toEqual(['basic', 'free']);
          await execute(end);
          if (begin.includes('autocommit')) await execute('set autocommit = 1');
          expect([await code(), await stored()]).toEqual([expected, expected]);
          expect(await sent(code)).toEqual([]);
        }
      });
    }

    test('a load that was already waiting for the connection does not read in it', async () => {
      const { code, execute, cache } = await plans({ database, orm: ONE });
      await code();
      cache.reset();
      const beginning = execute('begin');
      const reading = code();
      await beginning;
      await execute(`update plan set code = 'never' where id = 1`);
      await reading;
      await execute('rollback');
      expect(await code()).toBe('free');
    });

    test('nor is a value kept that was being computed', async () => {
      const { Plan, execute, orm } = await plans({ database, orm: ONE, cache: { store: memoryStore() } });
      const [started, written] = [gate(), gate()];
      const count = memo({ dependsOn: [Plan] }, async (em) => {
        started.open();
        await written;
        return em.count(Plan);
      }).using(orm.em.fork());
      const reading = count();
      await started;
      await execute('begin');
      await execute('delete from plan');
      written.open();
      expect(await reading).toBe(0);
      await execute('rollback');
      expect(await count()).toBe(2);
    });
  });
}

test("a transaction gets its tenant's rows, however it sets the search path", async () => {
  const { codes, orm, cache, sent } = await plans({ seed: ACME });
  await cache.warm();
  const ways = [
    `SELECT set_config('search_path', 'acme', true)`,
    `select pg_catalog.SET_CONFIG(E'search_path'::text, 'acme', true)`,
    `select set_config(name, 'acme', true) from (values ('search_path')) v(name)`,
    `select 1; /* x */ SET LOCAL "search_path" = acme`,
    `set local schema 'acme'`,
    `select enter('acme')`,
    `do $$ begin perform set_config('search_path', 'acme', true); end $$`,
    `create temp table plan on commit drop as select * from acme.plan`,
  ];
  for (const sql of ways) {
    const em = orm.em.fork();
    await em.begin();
    await em.execute(sql);
    expect([sql, await codes(em), await codes()]).toEqual([sql, ['acme'], ['free', 'team']]);
    await em.rollback();
    expect(await sent(codes)).toEqual([]);
  }
});

test("a tenant's transaction whose connection has died is not given the default rows", async () => {
  const { codes, orm, cache, sql, sent } = await plans({ seed: ACME });
  await cache.warm();
  const em = orm.em.fork();
  await em.begin();
  const [{ pid }] = await em.execute(`select pg_backend_pid() pid, enter('acme')`);
  await sql(`select pg_terminate_backend(${pid}, 5000)`);
  for (let i = 0; i < 2; i++) await expect(codes(em)).rejects.toThrow();
  expect(await sent(codes)).toEqual([]);
  await em.rollback().catch(() => {});
  // MikroORM 7 never returns such a connection to its pool, and would wait for it.
  const close = orm.close.bind(orm);
  orm.close = () => void close();
});

describe('a setting that stays on a pooled connection', () => {
  const ways = {
    'set search_path to acme': 'reset search_path',
    "select set_config('search_path', 'acme', false)": 'set search_path to public',
    'begin; set search_path = acme; commit': 'set search_path to "$user", public',
    'select stay()': 'reset all',
    'select atomically()': 'discard all',
    'create temp table plan as select * from acme.plan': 'discard all',
  };
  test('sends every read to SQL until it is undone, and is logged once', async () => {
    const { codes, execute, cache, sent, warnings } = await plans({ seed: ACME, orm: ONE });
    await cache.warm();
    for (const [set, undo] of Object.entries(ways)) {
      await execute(set);
      expect([set, await codes()]).toEqual([set, ['acme']]);
      await execute(undo);
      expect(await codes()).toEqual(['free', 'team']);
      expect(await sent(codes)).toEqual([]);
    }
    expect(warnings).toEqual([expect.stringMatching(/'search_path' set.*SET LOCAL/)]);
  });

  test('counts from a function that was called before the catalog was read', async () => {
    const { codes, execute } = await plans({ seed: ACME, orm: ONE });
    await execute('select stay()');
    expect(await codes()).toEqual(['acme']);
  });

  test('does not count if it fails, is rolled back, or its connection has closed', async () => {
    const { codes, execute, cache, sent, sql } = await plans({ seed: ACME, orm: ONE });
    await cache.warm();
    await expect(execute('set role nobody')).rejects.toThrow('nobody');
    await execute('begin; set search_path to acme; rollback');
    expect(await sent(codes)).toEqual([]);
    await execute('set search_path to acme');
    await sql(
      `select pg_terminate_backend(pid) from pg_stat_activity where query = 'set search_path to acme' and datname = current_database()`,
    );
    await until(async () => (await sent(() => codes().catch(() => {}))).length === 0);
    expect(await codes()).toEqual(['free', 'team']);
  });

  test('a role is one, and RESET ALL leaves it', async () => {
    const { codes, execute, cache, sql, clientUrl } = await plans({ orm: ONE });
    const role = `guest_${clientUrl.split('/').at(-1)}`;
    await sql(`create role ${role}`);
    await cache.warm();
    await execute(`set role ${role}; reset all`);
    await expect(codes()).rejects.toThrow('permission denied');
    await execute('reset role');
    expect(await codes()).toEqual(['free', 'team']);
  });

  test.skipIf(isMissing('mariadb'))('USE is one', async () => {
    const { codes, execute, cache, sql, orm, sent } = await plans({ database: 'mariadb', orm: ONE });
    const name = orm.config.get('dbName');
    await sql(`create database ${name}_b; create table ${name}_b.plan as select 1 as id, 'acme' as code`);
    await cache.warm();
    await execute(`use ${name}_b`);
    expect(await codes()).toEqual(['acme']);
    await execute(`use ${name}`);
    expect(await sent(codes)).toEqual([]);
  });
});

test('a text that fails half-way leaves the transaction as the server has it', async () => {
  const { code, execute, cache, sent } = await plans({ orm: ONE });
  await cache.warm();
  await expect(execute('select 1 / 0; begin')).rejects.toThrow('zero');
  await until(async () => (await sent(code)).length === 0);
  await expect(execute(`begin; update plan set code = 'x'; savepoint a; select 1 / 0; commit`)).rejects.toThrow('zero');
  await execute('rollback to a');
  expect(await code()).toBe('x');
  await execute('rollback');
  expect(await code()).toBe('free');
});

// MikroORM 6 has neither the hook nor session contexts.
describe.skipIf(VERSION < 7.2)('a hook that prepares each connection', () => {
  const run = (connection, sql) => connection.executeQuery({ sql, parameters: [] });

  test("never leads to another tenant's rows, and the remedy is logged once", async () => {
    const tenant = new AsyncLocalStorage();
    const onReserveConnection = (connection) => run(connection, `set search_path to ${tenant.getStore() ?? 'public'}`);
    const { Plan, codes, cache, orm, warnings } = await plans({ seed: ACME, orm: { onReserveConnection } });
    const count = memo({ dependsOn: [Plan] }, (em) => em.count(Plan)).using(orm.em.fork());
    const read = async () => [await codes(), (await orm.em.fork().findOne(Plan, 1)).code, await count()];
    await cache.warm();
    expect(await read()).toEqual([['free', 'team'], 'free', 2]);
    expect(await tenant.run('acme', read)).toEqual([['acme'], 'acme', 1]);
    expect(warnings).toEqual([expect.stringMatching(/onReserveConnection.*uniformReserveHook: true/)]);
  });

  test('keeps the cache in use once it is said to be the same for every request', async () => {
    const onReserveConnection = (connection) => run(connection, 'set search_path to acme, public');
    const { codes, sent, warnings } = await plans({
      seed: ACME,
      orm: { onReserveConnection },
      cache: { uniformReserveHook: true },
    });
    expect(await codes()).toEqual(['acme']);
    expect([await sent(codes), warnings]).toEqual([[], []]);
  });

  test("may be hidden in the user's own Kysely dialect", async () => {
    const { another, oracle } = await plans();
    const driverOptions = oracle.em.getConnection().createKyselyDialect({});
    const { codes, cache } = await another({}, { driverOptions });
    await codes();
    expect(cache.stats().Plan.bypasses).toEqual({ 'session-context': 1 });
  });

  for (const sessionContext of ['transaction', 'connection']) {
    test(`a session context can set the search path (by ${sessionContext})`, async () => {
      const { codes, cache, orm, sent } = await plans({ seed: ACME, orm: { sessionContext } });
      const as = (variables) => RequestContext.create(orm.em.fork({ session: { variables } }), () => codes());
      await cache.warm();
      expect(await as({ search_path: 'acme' })).toEqual(['acme']);
      expect(await sent(() => as({ 'app.user': 1 }))).toEqual([]);
    });
  }
});
