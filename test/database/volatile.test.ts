import { EntitySchema, raw, StringType } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { memoList } from '../../src/derived.ts';
import { memoryStore } from '../../src/index.ts';
import { isMissing } from '../support/databases.ts';
import { id, plans, TTL } from '../support/plans.ts';
import { until } from '../support/redis.ts';

const asView = (where) => `alter table plan rename to base; create view plan as select * from base where ${where}`;

describe('a view whose rows may depend on the session is read from SQL', () => {
  const ORG = `coalesce(nullif(current_setting('app.org', true), ''), '0')::int`;
  const mine = {
    'by a function': `create function org() returns int language sql stable as $$ select ${ORG} $$`,
    'by one that claims to be immutable': `create function org() returns int language plpgsql immutable as $$ begin return ${ORG}; end $$`,
    'by one with a standard body': `create function org() returns int return ${ORG}`,
    'by one that builds its SQL': `create function org() returns int language plpgsql stable as $f$ declare n int; begin execute $$ select ${ORG} $$ into n; return n; end $f$`,
    'by a view below a function': `create view me as select ${ORG} n; create function org() returns int language sql as 'select n from me'`,
  };
  for (const [name, create] of Object.entries(mine)) {
    test(name, async () => {
      const { codes, orm, cache } = await plans({ seed: `${create}; ${asView('org() in (0, id)')}` });
      expect(await codes()).toEqual(['free', 'team']);
      await orm.em.fork().transactional(async (em) => {
        await em.execute(`set local app.org = '2'`);
        expect(await codes()).toEqual(['team']);
      });
      expect(cache.stats().Plan.rows).toBe(0);
    });
  }

  test('once its function is redefined to, and not before', async () => {
    const seed = `create function org() returns int language sql as 'select abs(0)'; ${asView('org() in (0, id)')}`;
    const { codes, cache, clock, sql, sent } = await plans({ seed });
    await codes();
    expect(await sent(codes)).toEqual([]);
    await sql(mine['by a function'].replace('create', 'create or replace'));
    clock.advance(TTL);
    await codes();
    expect(cache.stats().Plan).toMatchObject({ rows: 0, bypasses: { 'row-level-security': 1 } });
  });

  test.skipIf(isMissing('mariadb'))('on MariaDB, by a function that reads a variable', async () => {
    const seed = `create function org() returns int return coalesce(@org, 0); ${asView('org() in (0, id)')}`;
    const { codes, execute } = await plans({ database: 'mariadb', seed, orm: { pool: { min: 0, max: 1 } } });
    expect(await codes()).toEqual(['free', 'team']);
    await execute('set @org = 2');
    expect(await codes()).toEqual(['team']);
  });
});

test('a view of everyday functions and casts is cached', async () => {
  const columns = `code::citext = 'a' a, at::date b, date_trunc('day', at) c, round(id * 1.5)::int d, at + interval '1 day' e,
    extract(year from at) f, row_number() over () g, (select json_agg(c) from country c) h, initcap(code) || id i`;
  const seed = `create extension citext; alter table plan add at timestamptz; alter table plan rename to base;
    create view plan as select id, code, ${columns} from base`;
  const { code, sent } = await plans({ seed });
  expect([await code(), await sent(code)]).toEqual(['free', []]);
});

describe('a condition that depends on the clock', () => {
  const properties = { endsAt: { type: 'datetime', nullable: true, length: 6 } };
  const filter = (cond) => ({ schema: { filters: { live: { cond, args: false, default: true } } } });
  const timed = {
    'a where with raw SQL': () => ({ table: { where: { endsAt: { $gt: raw('now()') } } } }),
    'a where with a raw key': () => ({ table: { where: { [raw('(ends_at > CURRENT_TIMESTAMP)')]: true } } }),
    "a where with 'now'": () => ({ table: { where: { $or: [{ endsAt: { $gt: 'now' } }] } } }),
    "a where with the application's function": () => ({ table: { where: { endsAt: { $gt: raw('moment()') } } } }),
    "a filter with 'now()'": () => filter({ endsAt: { $gt: 'now()' } }),
    'a filter with toISOString()': () => filter(() => ({ endsAt: { $gt: new Date().toISOString() } })),
  };
  for (const [name, options] of Object.entries(timed)) {
    test(`${name} lets an expired row go, for one statement per lookup`, async () => {
      const seed = `create function moment() returns timestamptz language sql as 'select now()';
        update plan set ends_at = now() + interval '1 day'`;
      const { codes, cache, sql, sent } = await plans({ properties, seed, ...options() });
      expect(await codes()).toEqual(['free', 'team']);
      await sql(`update plan set ends_at = now() + interval '50 ms' where id = 1`);
      await until(async () => (await sql(`select from plan where ends_at > now() - interval '5 ms'`)).length === 1);
      expect(await sent(async () => expect(await codes()).toEqual(['team']))).toHaveLength(1);
      expect(cache.stats().Plan.loads).toBe(0);
    });
  }

  test('is not kept in a list', async () => {
    const { Plan, sql, sent } = await plans({ properties, seed: `update plan set ends_at = now() + interval '1 day'` });
    const lists = [() => raw('now()'), () => 'now', () => new Date()].map((now) =>
      memoList(Plan, () => ({ endsAt: { $gt: now() } })),
    );
    const counts = () => Promise.all(lists.map((list) => list.count()));
    expect(await counts()).toEqual([2, 2, 2]);
    await sql(`update plan set ends_at = now() - interval '1 s' where id = 1`);
    expect(await counts()).toEqual([1, 1, 1]);

    const after = memoList(Plan, (since) => ({ endsAt: { $gt: since } }));
    expect(await after.count(new Date(0))).toBe(2);
    expect(await sent(() => after.count(new Date(0)))).toEqual([]);
  });

  test('leaves EntityManager reads, which it does not narrow, in memory', async () => {
    const { Plan, orm, sent } = await plans({ properties, ...timed['a where with raw SQL']() });
    await orm.em.fork().findAll(Plan);
    expect(await sent(() => orm.em.fork().findOne(Plan, 1))).toEqual([]);
  });

  test('is not seen in a fixed time, in text, or in deterministic SQL', async () => {
    const where = {
      code: { $nin: ['now', 'today 12:00'] },
      id: { $lte: raw('abs(-2)') },
      endsAt: { $gt: new Date(0) },
    };
    const { codes, sent } = await plans({ properties, table: { where }, seed: 'update plan set ends_at = now()' });
    expect(await codes()).toEqual(['free', 'team']);
    expect(await sent(codes)).toEqual([]);
  });
});

test('a custom type that converts with a setting is read from SQL, and one that does not is cached', async () => {
  const converting = (sql) => ({ code: { type: Object.assign(new StringType(), { convertToJSValueSQL: sql }) } });
  const personal = await plans({ properties: converting((key) => `concat(${key}, current_setting('app.x', true))`) });
  await personal.code();
  await personal.orm.em.fork().transactional(async (em) => {
    await em.execute(`set local app.x = '!'`);
    expect(await personal.code()).toBe('free!');
  });
  const plain = await plans({ properties: converting((key) => `upper(${key})`) });
  expect([await plain.code(), await plain.sent(plain.code)]).toEqual(['FREE', []]);
});

describe('a formula', () => {
  const counting = (sql) => ({ seats: { type: 'integer', formula: () => sql } });
  const seatsOf =
    ({ cache, Plan }) =>
    async () =>
      Number((await cache.finder(Plan).find(1)).seats);

  for (const database of ['postgres', 'sqlite', 'mariadb']) {
    test.skipIf(isMissing(database))(`follows a table that has no entity, on ${database}`, async () => {
      const name = database === 'postgres' ? '"Seat"' : 'Seat';
      const world = await plans({
        database,
        properties: counting(`(select count(*) from ${name})`),
        seed: `create table ${name} (id int)`,
      });
      const seats = seatsOf(world);
      expect(await seats()).toBe(0);
      expect(await world.sent(seats)).toEqual([]);
      await world.execute(`insert into ${name} values (1)`);
      expect(await seats()).toBe(1);
      if (database !== 'postgres') return;
      await world.sql(`insert into ${name} values (2)`);
      world.clock.advance(TTL);
      expect(await seats()).toBe(2);
    });
  }

  test("has that table's version changed by other processes", async () => {
    const seed = 'create table seat (id int); create view seated as select * from seat';
    const world = await plans({
      properties: counting('(select count(*) from seated)'),
      seed,
      cache: { store: memoryStore() },
    });
    expect(await seatsOf(world)()).toBe(0);
    await (await world.another()).execute('insert into seat values (1)');
    world.clock.advance(TTL);
    expect(await seatsOf(world)()).toBe(1);
  });

  for (const declared of [false, true]) {
    test(`whose function reads a table is cached only if that is in dependsOn (${declared})`, async () => {
      const Seat = new EntitySchema({ name: 'Seat', properties: { id } });
      const seed = `create function seats() returns int8 language sql stable as 'select count(*) from seat'`;
      const table = { dependsOn: declared ? [Seat] : [] };
      const world = await plans({ properties: counting('seats()'), entities: [Seat], seed, table });
      expect(await seatsOf(world)()).toBe(0);
      await world.execute('insert into seat values (1)');
      expect(await seatsOf(world)()).toBe(1);
      expect(await world.sent(seatsOf(world))).toHaveLength(declared ? 0 : 1);
    });
  }
});
