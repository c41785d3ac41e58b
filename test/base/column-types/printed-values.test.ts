// Settings under which PostgreSQL prints less than it stores and compares.
import { EntitySchema } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { cached, disable } from '../../../src/index.ts';
import { id, TTL } from '../../support/plans.ts';
import { until } from '../../support/redis.ts';
import { VERSION } from '../../support/version.ts';
import { createWorld, json } from '../../support/world.ts';

const SUM = 0.1 + 0.2;
const ROWS = `(1, 0.1::float8 + 0.2::float8, 1.0000001), (2, 0.3, 1), (3, null, null), (4, 1.7976931348623157e308, 1.26),
  (5, 'NaN', 16777216), (6, 0.2999999999999999, 16777218), (7, 0, 0.5)`;
const setting = (text) => `do $$ begin execute format('alter database %I set ${text}', current_database()); end $$`;

async function gauges({ digits = 0, seed = '', table, properties, entities = [], ...options } = {}) {
  const floats = { wide: { type: 'double', nullable: true }, narrow: { type: 'float', nullable: true } };
  const Gauge = cached(new EntitySchema({ name: 'Gauge', properties: { id, ...floats, ...properties } }), table);
  const world = await createWorld({
    entities: [Gauge, ...entities],
    before: setting(`extra_float_digits = ${digits}`),
    seed: `insert into gauge (id, wide, narrow) values ${ROWS}; ${seed}`,
    ...options,
  });
  // MikroORM 6 has opened a connection before the setting was made.
  await world.oracle.reconnect();
  /** Checks `read` against the uncached ORM, and gives the statements that it sent. */
  const agrees = async (read) => {
    const expected = json(await read(world.oracle.em.fork()));
    return world.sent(async () => expect(json(await read(world.orm.em.fork())), String(read)).toEqual(expected));
  };
  const above = async () =>
    (await world.orm.em.fork().find(Gauge, { wide: { $gt: 0.3, $lt: 1 } })).map((row) => row.id);
  return { ...world, Gauge, agrees, above, byWide: world.cache.finder(Gauge, 'wide') };
}

describe('floats that are printed rounded', () => {
  test.for([0, -3, -15, 1])('are shown as printed and compared as stored, with %i extra digits', async (digits) => {
    const { Gauge, cache, agrees, above } = await gauges({ digits });
    await cache.warm();
    expect(await above()).toEqual([1]);
    const sought = { wide: [0.3, SUM, 0, '0.2999999999999999'], narrow: [1, '1.0000001', '1.26', 16777218] };
    for (const [name, values] of Object.entries(sought)) {
      const tests = values.flatMap((value) => ['$eq', '$ne', '$gt', '$lte'].map((operator) => ({ [operator]: value })));
      for (const condition of [...tests, { $in: values.filter((value) => typeof value === 'string') }, null]) {
        expect(await agrees((em) => em.find(Gauge, { [name]: condition }, { orderBy: { id: 1 } }))).toEqual([]);
      }
      for (const direction of ['asc', 'desc']) {
        expect(await agrees((em) => em.findAll(Gauge, { orderBy: { [name]: direction } }))).toEqual([]);
      }
    }
  });

  test('take one statement to load, which sets nothing', async () => {
    const { cache, orm, Gauge, sent, above } = await gauges();
    await cache.warm();
    await orm.em.fork().nativeUpdate(Gauge, 7, { wide: 0.5 });
    const statements = await sent(async () => expect(await above()).toEqual([1, 7]));
    expect(statements).toEqual([expect.not.stringMatching(/set_config|\bset /i)]);
  });

  test('are found by their stored values, in memory and in SQL', async () => {
    const { byWide, cache, sent, sql } = await gauges({ seed: `delete from gauge where wide = 'NaN'` });
    await cache.warm();
    const found = async () => (await byWide.findMany([SUM, 0.3])).map(({ id, wide }) => [id, wide]);
    const expected = [1, 2].map((id) => [id, 0.3]);
    expect(await sent(async () => expect(await found()).toEqual(expected))).toEqual([]);
    expect(await disable(found)).toEqual(expected);
    await sql('insert into gauge (id, wide) values (8, 0.7000000000000001), (9, 0.7)');
    expect((await byWide.findMany([0.7000000000000001, 0.7])).map((row) => row.id)).toEqual([8, 9]);
  });

  test('are found in rows mode, and by a transaction that rounds them by itself', async () => {
    const ids = async (finder) => (await finder.findMany([SUM, 0.3, 0])).map((row) => row.id);
    expect(await ids((await gauges({ table: { mode: 'rows' } })).byWide)).toEqual([1, 2, 7]);
    const { byWide, orm } = await gauges({ digits: 1 });
    await ids(byWide);
    await orm.em.fork().transactional(async (em) => {
      await em.execute('set local extra_float_digits = 0');
      expect(await ids(byWide.using(em))).toEqual([1, 2, 7]);
    });
  });

  test.skipIf(VERSION < 7.2)('are counted by their stored values, under the printed ones', async () => {
    const { Gauge, cache, agrees } = await gauges();
    await cache.warm();
    expect(await agrees((em) => em.countBy(Gauge, 'wide', { where: { id: { $in: [1, 3, 7] } } }))).toEqual([]);
    const alike = (em) => em.countBy(Gauge, ['wide'], { where: { id: { $lt: 3 } } });
    expect([(await agrees(alike)).length, await agrees(alike)]).toEqual([1, []]);
  });

  test('are read through a cursor, beside a join and a lazy column, in an embeddable and as a domain', async () => {
    const Spot = new EntitySchema({
      name: 'Spot',
      embeddable: true,
      properties: { x: { type: 'double', nullable: true } },
    });
    const Tag = new EntitySchema({
      name: 'Tag',
      properties: { id, gauge: { kind: '1:1', entity: () => 'Gauge', owner: true, inversedBy: 'tag' } },
    });
    const { Gauge, cache, agrees, log } = await gauges({
      entities: [Spot, cached(Tag)],
      properties: {
        spot: { kind: 'embedded', entity: () => Spot, nullable: true },
        tag: { kind: '1:1', entity: () => Tag, mappedBy: 'gauge', nullable: true },
        late: { type: 'double', lazy: true, nullable: true },
      },
      seed: `create domain ratio as float8; alter table gauge alter wide type ratio, add padding text;
        update gauge set spot_x = wide, late = wide; insert into tag values (1, 1);
        insert into gauge (id, wide, padding) select n, -n, repeat('x', 1000) from generate_series(10, 1200) n`,
    });
    await cache.warm();
    expect(log.some((statement) => statement.startsWith('declare'))).toBe(true);
    for (const where of [{ wide: { $gt: 0.3 } }, { spot: { x: { $gt: 0.3 } } }]) {
      expect(await agrees((em) => em.find(Gauge, where, { orderBy: { id: 1 } }))).toEqual([]);
    }
    await agrees((em) => em.find(Gauge, { late: { $gt: 0.3 } }, { orderBy: { id: 1 } }));
  });

  test('are left to the database as a primary key', async () => {
    const Rate = cached(new EntitySchema({ name: 'Rate', properties: { value: { type: 'double', primary: true } } }));
    const { agrees, cache } = await gauges({ entities: [Rate], seed: `insert into rate values (${SUM}), (0.5)` });
    for (const value of [0.3, SUM, { $gt: 0.3 }]) await agrees((em) => em.count(Rate, { value }));
    expect([await cache.finder(Rate).find(0.3), json(await cache.finder(Rate).find(SUM))]).toEqual([
      null,
      { value: 0.3 },
    ]);
  });

  test('are sorted by the database inside a composite', async () => {
    const { Gauge, agrees } = await gauges({
      properties: { pair: { type: 'string', nullable: true } },
      seed: 'create type pair as (x float8); alter table gauge alter pair type pair using row(wide)::pair',
    });
    await agrees((em) => em.findAll(Gauge, { orderBy: { pair: 'asc' } }));
  });

  test("change a view's fingerprint with their last digit", async () => {
    const seed = `alter table gauge rename to base; create view gauge as select *, '{}'::aclitem[] as acl from base`;
    const { above, sql, clock, cache } = await gauges({ seed });
    expect(await above()).toEqual([1]);
    await sql(`update base set wide = ${SUM} where id = 2`);
    clock.advance(TTL);
    expect((await above()).sort()).toEqual([1, 2]);
    expect(cache.stats().Gauge).toMatchObject({ loads: 2, lastError: undefined });
  });

  test('are noticed when the setting comes while the cache runs, here from the role', async () => {
    const { Gauge, sql, clientUrl, spawn, clock } = await gauges({ digits: 1 });
    const role = clientUrl.split('/').at(-1);
    await sql(`create role ${role} login; grant select on gauge to ${role}`);
    const login = { clientUrl: clientUrl.replace('postgres@', `${role}@`) };
    const { orm } = await spawn({}, { ...login, pool: { min: 0, idleTimeoutMillis: 1, reapIntervalMillis: 1 } });
    const shown = async () => (await orm.em.fork().find(Gauge, { wide: { $gt: 0.3, $lt: 1 } })).map(({ wide }) => wide);
    expect(await shown()).toEqual([SUM]);
    await sql(`alter role ${role} set extra_float_digits = 0`);
    await until(async () => (await sql(`select from pg_stat_activity where usename = '${role}'`)).length === 0);
    clock.advance(TTL);
    expect(await shown()).toEqual([0.3]);
  });
});

test.for(['SQL, DMY', 'German', 'Postgres, MDY'])(
  'times in the style %s are compared by the database',
  async (style) => {
    const properties = { at: { type: 'datetime', nullable: true }, day: { type: 'date', nullable: true } };
    const { Gauge, cache, agrees } = await gauges({
      properties,
      before: setting(`datestyle = ${style}`),
      seed: `update gauge set at = '2026-03-04 10:00Z', day = '2026-03-04' where id = 1;
      update gauge set at = '2026-04-03 10:00Z', day = '2026-04-03' where id = 2;
      update gauge set at = '2026-01-30 10:00Z', day = '2026-01-30' where id = 3`,
    });
    const at = new Date('2026-03-04T10:00Z');
    expect((await cache.finder(Gauge, 'at').findAll(at)).map((row) => row.id)).toEqual([1]);
    for (const [name, value] of Object.entries({ at, day: '2026-03-04' })) {
      for (const condition of [value, { $gt: value }, { $lt: value }])
        await agrees((em) => em.count(Gauge, { [name]: condition }));
      await agrees(async (em) => (await em.findAll(Gauge, { orderBy: { [name]: 1, id: 1 } })).map((row) => row.id));
    }
    expect(cache.stats().Gauge.loads).toBe(1);
  },
);
