import { EntitySchema, LockMode, OptimisticLockError } from '@mikro-orm/core';
import { Redis } from 'ioredis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { cached, memoryStore, notifyTriggerSql, postgresStore } from '../../../src/index.ts';
import { redisStore } from '../../../src/redis.ts';
import { isMissing } from '../../support/databases.ts';
import { id, pgOptions, plans, TTL } from '../../support/plans.ts';
import { startProxy } from '../../support/proxy.ts';
import { hasRedis, startStandalone, until } from '../../support/redis.ts';
import { createWorld, nextEvent } from '../../support/world.ts';

for (const database of ['postgres', 'sqlite', 'mariadb']) {
  describe.skipIf(isMissing(database))(`a write that fails on ${database} expires the table here`, () => {
    const properties = { version: { type: 'integer', version: true } };

    test('a key that was absent, and violates its constraint', async () => {
      const { Plan, code, orm, sql } = await plans({ database });
      expect(await code(3)).toBeUndefined();
      await sql(`insert into plan values (3, 'theirs')`);
      const em = orm.em.fork();
      await expect(em.persist(em.create(Plan, { id: 3, code: 'ours' })).flush()).rejects.toThrow();
      expect(await code(3)).toBe('theirs');
    });

    const locks = {
      'one row': (em, [plan]) => Object.assign(plan, { code: 'ours' }) && em.flush(),
      'a batch': (em, all) => all.map((plan) => Object.assign(plan, { code: 'ours' })) && em.flush(),
      'a version that the caller brings': (em, [plan]) => em.lock(plan, LockMode.OPTIMISTIC, 2),
    };
    for (const [name, write] of Object.entries(locks)) {
      test(`an optimistic lock on ${name}, so that a retry succeeds`, async () => {
        const { Plan, orm, cache, sql } = await plans({ database, properties });
        await cache.warm();
        await sql(`update plan set code = 'theirs', version = 2 where id = 1`);
        const attempt = async () => {
          const em = orm.em.fork();
          await write(em, await em.findAll(Plan, { orderBy: { id: 'asc' } }));
        };
        await expect(attempt()).rejects.toThrow(OptimisticLockError);
        await attempt();
      });
    }

    test('an update that finds no row, in a transaction that rolls back', async () => {
      const { Plan, codes, orm, sql } = await plans({ database });
      await codes();
      await sql('delete from plan where id = 2');
      const em = orm.em.fork();
      await em.begin();
      expect(await em.nativeUpdate(Plan, 2, { code: 'x' })).toBe(0);
      await em.rollback();
      expect(await codes()).toEqual(['free']);
    });

    test('a reference to a row that is gone, but no other fault of the table that refers to it', async () => {
      const type = database === 'mariadb' ? 'int unsigned' : 'integer';
      const seed = `create table seat (id int primary key, plan_id ${type}, foreign key (plan_id) references plan (id))`;
      const { codes, execute, sql, sent } = await plans({ database, seed });
      await codes();
      await expect(execute('insert into seat values (1, 1), (1, 1)')).rejects.toThrow();
      expect(await sent(codes)).toEqual([]);
      await sql('delete from plan where id = 2');
      await expect(execute('insert into seat values (1, 2)')).rejects.toThrow(/foreign key/i);
      expect(await codes()).toEqual(['free']);
    });
  });
}

describe('a write that lands after its caller has given up', () => {
  const RENAME = `update plan set code = 'late' where id = 1`;
  const converges = ({ code, clock }) =>
    until(async () => {
      clock.advance(1);
      return (await code()) === 'late';
    });
  const fleet = () => plans({ cache: { store: memoryStore(), ttl: 1 } });

  test('changes the version again when its connection answers', async () => {
    const reader = await fleet();
    const writer = await reader.another({}, pgOptions({ query_timeout: 700 }));
    await writer.cache.warm();
    const outside = await reader.outsider('begin; select from plan for update');
    await expect(writer.execute(RENAME)).rejects.toThrow('timeout');
    expect(await reader.code()).toBe('free');
    await outside.query('commit');
    await converges(reader);
    await converges({ ...writer, clock: reader.clock });
  });

  test('or, if that never answers, when the server shows that it has ended', async () => {
    const reader = await fleet();
    const writer = await reader.proxied({}, pgOptions({ query_timeout: 700 }));
    await writer.cache.warm();
    const outside = await reader.outsider('begin; select from plan for update');
    writer.proxy.silences = (sql) => (sql === RENAME ? 'after' : undefined);
    await expect(writer.execute(RENAME)).rejects.toThrow('timeout');
    writer.proxy.cut();
    await until(() => writer.proxy.statements.filter((sql) => sql.includes('pg_stat_activity')).length > 1);
    reader.clock.advance(1);
    expect(await reader.code()).toBe('free');
    await outside.query('commit');
    await converges(reader);
  });
});

test.skipIf(!hasRedis)('a version change gets through a Redis that is full', async () => {
  const server = await startStandalone();
  const client = new Redis(server.options);
  onTestFinished(() => client.disconnect() ?? server.stop());
  const { code, clock, another, warnings } = await plans({
    cache: { store: redisStore(client, { push: false, timeout: 5000 }) },
  });
  const writer = await another();
  await code();
  await server.call('config', 'set', 'maxmemory-policy', 'noeviction', 'maxmemory', '1');
  for (const name of ['basic', 'plus']) {
    await writer.execute(`update plan set code = '${name}' where id = 1`);
    clock.advance(TTL);
    expect(await code()).toBe(name);
  }
  expect(warnings[0]).toMatch(/STORE_FAILED.*OOM/);
});

test('a listener that no notification reaches says so', async () => {
  const { clientUrl, another } = await plans();
  const pooler = await startProxy();
  pooler.withholds = (type) => type === 'A';
  const hearing = await another({ store: postgresStore({ listen: true }) });
  const deaf = await another({ store: postgresStore({ listen: pooler.through(clientUrl) }) });
  await hearing.code();
  const [error] = await Promise.all([nextEvent(deaf.cache, 'error'), deaf.code()]);
  expect(error).toMatchObject({ code: 'STORE_FAILED', message: expect.stringContaining('transaction pooler') });
  expect(hearing.warnings).toEqual([]);
});

for (const tableName of ['long_name_'.repeat(7), `${'x'.repeat(62)}øø`]) {
  test(`a trigger pushes for a table whose name PostgreSQL cuts short (${tableName.slice(-5)})`, async () => {
    const Long = cached(new EntitySchema({ name: 'Long', tableName, properties: { id } }));
    const { cache, sql, orm } = await createWorld({
      entities: [Long],
      // MikroORM 6 would give the primary key a name that is cut to the table's own.
      oracleEntities: [new EntitySchema({ name: 'Other', properties: { id } })],
      seed: `create table "${tableName}" (id int)`,
      cache: { store: postgresStore({ listen: true }) },
    });
    await sql(notifyTriggerSql(Long).up);
    await cache.warm();
    await Promise.all([nextEvent(cache, 'invalidate'), sql(`insert into "${tableName}" values (1)`)]);
    expect(await Long.finderCache().all()).toHaveLength(1);
    await orm.em.fork().execute(`delete from "${tableName}more"`);
    expect(await Long.finderCache().all()).toEqual([]);
  });
}
