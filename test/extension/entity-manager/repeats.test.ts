import { AsyncLocalStorage } from 'node:async_hooks';
import { EntityLoader, EntitySchema, QueryHelper, Type, wrap } from '@mikro-orm/core';
import { describe, expect, test } from 'vitest';
import { PreparedRead } from '../../../src/extension/entity-manager/prepared-read.ts';
import { cached, disable, testing } from '../../../src/index.ts';
import { conditionKey } from '../../../src/mikro-orm/condition-key.ts';
import { ReadMemo } from '../../../src/tables/context/read-memo.ts';
import * as selecting from '../../../src/tables/query/select-rows.ts';
import { codes, gazetteer, TIMES } from '../../support/gazetteer.ts';
import { spy } from '../../support/spy.ts';
import { addFilter, MAJOR } from '../../support/version.ts';
import { createWorld, json } from '../../support/world.ts';

/** Makes a read several times in both ORMs, each in a new EntityManager, and returns the answer that they agree on. */
async function agree(world, read, times = TIMES) {
  const expected = json(await read(world.oracle.em.fork(), world.twin));
  for (let i = 0; i < times; i++) expect(json(await read(world.fork(), world))).toEqual(expected);
  return expected;
}

const ordered = () => ({ orderBy: { id: 'asc' } });
const all = async (em, { Country }) => codes(await em.find(Country, {}, ordered()));

describe('a repeated read', () => {
  test.each([
    ['find', (em, { Country }) => em.find(Country, { rank: 1 }, { orderBy: { name: 'desc' }, limit: 5 })],
    ['findOne', (em, { Country }) => em.findOne(Country, { rank: 2, name: 'Japan' })],
    ['count', (em, { Country }) => em.count(Country, { rank: 1 })],
    ['findAndCount', (em, { Country }) => em.findAndCount(Country, { rank: 1 }, { ...ordered(), limit: 1 })],
    ['a join', (em, { Country }) => em.find(Country, { continent: { name: 'Asia' } }, { populate: ['continent'] })],
    ['a collection', (em, { Continent }) => em.find(Continent, 1, { populate: ['countries'], strategy: 'select-in' })],
  ])('is not evaluated again, and counts as a hit: %s', async (_, read) => {
    const world = await gazetteer();
    const hits = () => Object.values(world.cache.stats()).reduce((sum, table) => sum + table.hits, 0);
    await agree(world, read, 1);
    const once = hits();
    await agree(world, read);
    const evaluated = spy(selecting, 'selectRows');
    expect(await world.sent(() => agree(world, read, 1))).toEqual([]);
    expect([evaluated.mock.calls.length, hits()]).toEqual([0, once * (TIMES + 2)]);
  });

  test('reuses what follows from its shape for new values', async () => {
    const world = await gazetteer();
    const read = (name) => world.fork().find(world.Country, { name }, { populate: ['continent'] });
    await read('Norway');
    const normalised = spy(EntityLoader.prototype, 'lookupEagerLoadedRelationships');
    expect(json(await read('Japan'))).toMatchObject([{ code: 'jp', continent: { name: 'Asia' } }]);
    expect(normalised).not.toHaveBeenCalled();
  });

  test('gives each caller its own values', async () => {
    const world = await gazetteer();
    await agree(world, async (em, { Country }) => {
      const [norway] = await em.find(Country, { name: 'Norway' });
      const seen = json(norway);
      norway.extra.a.push(2);
      norway.since.setTime(0);
      return seen;
    });
  });

  test('is all left to MikroORM where the cache is off', async () => {
    const world = await gazetteer();
    await agree(world, all);
    const processed = spy(QueryHelper, 'processWhere');
    await all(world.oracle.em.fork(), world.twin);
    const { length } = processed.mock.calls;
    expect(await world.sent(() => disable(() => all(world.fork(), world)))).toHaveLength(1);
    expect(processed.mock.calls).toHaveLength(2 * length);
  });

  test('is not answered where only an abort, a refresh or a lock differs', async () => {
    const { fork, Country, sent, ...world } = await gazetteer();
    await agree({ ...world, fork, Country }, all);
    for (const more of [{ refresh: true }, { connectionType: 'write' }])
      for (let i = 0; i < TIMES; i++)
        expect(await sent(() => fork().find(Country, {}, { ...ordered(), ...more }))).toHaveLength(1);
    const aborted = (em, model) =>
      em.find(model.Country, {}, { ...ordered(), signal: AbortSignal.abort() }).then(codes, () => 'aborted');
    await agree({ ...world, fork, Country }, aborted);
  });
});

describe('what still counts', () => {
  test('a write, to the table or to one that the condition joins', async () => {
    const world = await gazetteer();
    const read = async (em, { Country }) => codes(await em.find(Country, { continent: { name: 'Asia' } }, ordered()));
    expect(await agree(world, read)).toBe('jp');
    await world.fork().nativeUpdate(world.Country, 2, { continent: 2 });
    expect(await agree(world, read)).toBe('se,jp');
    await world.fork().nativeUpdate(world.Continent, 1, { name: 'Asia' });
    expect(await agree(world, read)).toBe('no,se,jp,dk');
    await world.sql('delete from country where id = 5');
    world.clock.advance(60_000);
    expect(await agree(world, read)).toBe('no,se,jp');
  });

  test("the caller's own transaction, and a test's own caches", async () => {
    const world = await gazetteer();
    await agree(world, all);
    const em = world.fork();
    await em.begin();
    await em.nativeDelete(world.Country, 5);
    expect([await all(em, world), await all(world.fork(), world)]).toEqual(['no,se,jp', 'no,se,jp,dk']);
    await em.rollback();
    await world.sql('delete from country where id = 3');
    expect(await testing(() => all(world.fork(), world))).toBe('no,se,dk');
  });

  test('arguments that are changed in place, between calls and during one', async () => {
    const world = await gazetteer();
    const [where, orderBy] = [{ rank: { $in: [1] }, since: { $gt: new Date(0) } }, { id: 'asc' }];
    const read = async (em, { Country }) => codes(await em.find(Country, where, { orderBy }));
    expect(await agree(world, read)).toBe('se,dk');
    where.rank.$in.push(2);
    expect(await agree(world, read)).toBe('no,se,jp,dk');
    where.since.$gt.setUTCFullYear(2021, 5);
    orderBy.id = 'desc';
    expect(await agree(world, read)).toBe('dk,jp');
    // However late the change comes, it must not leave one order's rows under the other's key.
    for (let ticks = 0; ticks < 25; ticks++) {
      const fresh = (order) => world.fork().find(world.Country, { rank: { $lt: 9 + ticks } }, { orderBy: order });
      for (let i = 0; i < TIMES; i++) {
        const order = { id: 'asc' };
        const reading = fresh(order);
        for (let tick = 0; tick < ticks; tick++) await null;
        order.id = 'desc';
        await reading;
      }
      expect([codes(await fresh({ id: 'asc' })), codes(await fresh({ id: 'desc' }))]).toEqual([
        'no,se,jp,dk',
        'dk,jp,se,no',
      ]);
    }
  });

  test("a filter's parameters, however they are given", async () => {
    const cond = ({ rank }) => ({ rank });
    const world = await gazetteer({ filters: { country: { ranked: { cond } } } });
    const params = { rank: 1 };
    const ways = [
      (em, { Country }) => em.find(Country, {}, { ...ordered(), filters: { ranked: params } }),
      (em, { Country }) => {
        em.setFilterParams('ranked', params);
        return em.find(Country, {}, { ...ordered(), filters: ['ranked'] });
      },
      (em, { Country }) => {
        addFilter(em, 'added', { rank: params.rank }, Country);
        return em.find(Country, {}, ordered());
      },
    ];
    for (const [rank, expected] of [
      [1, 'se,dk'],
      [2, 'no,jp'],
    ]) {
      params.rank = rank;
      for (const way of ways) expect(codes(await agree(world, way))).toBe(expected);
    }
  });

  test('parameters that are changed, and changed back, during a read', async () => {
    const world = await gazetteer({ filters: { continent: { named: { cond: ({ name }) => ({ name }) } } } });
    const read = (em, { Country }) => {
      em.setFilterParams('named', { name: 'Asia' });
      return em.find(Country, {}, { ...ordered(), populate: ['continent'], filters: ['named'] });
    };
    for (let ticks = 0; ticks < 40; ticks++) {
      world.cache.cachedOrm.readMemo.clear();
      const em = world.fork();
      const reading = read(em, world);
      for (let tick = 0; tick < ticks + 2; tick++) {
        em.setFilterParams('named', { name: tick === ticks ? 'Europe' : 'Asia' });
        await null;
      }
      await reading;
      await agree(world, read, 1);
    }
  });

  test("an EntityManager's own way to apply filters", async () => {
    const world = await gazetteer();
    const read = (rank) => (em, model) => {
      const { applyFilters } = em;
      em.applyFilters = async (entity, where, ...rest) =>
        applyFilters.call(em, entity, where?.name ? { ...where, rank } : where, ...rest);
      return em.find(model.Country, { name: { $ne: '' } }, ordered()).then(codes);
    };
    expect([await agree(world, read(1)), await agree(world, read(2))]).toEqual(['se,dk', 'no,jp']);
  });

  test('missing parameters', async () => {
    const world = await gazetteer({
      filters: { country: { ranked: { cond: (args) => ({ rank: args?.rank ?? 1 }) } } },
    });
    const read =
      (params) =>
      (em, { Country }) => {
        if (params) em.setFilterParams('ranked', params);
        return em.find(Country, {}, { ...ordered(), filters: ['ranked'] }).then(codes, ({ message }) => message);
      };
    expect(await agree(world, read({}))).toBe('se,dk');
    expect(await agree(world, read())).toContain('No arguments');
  });

  const request = new AsyncLocalStorage();
  const byRequest = () => ({ name: request.getStore() ?? 'Asia' });
  test.each([
    ['reads the request', byRequest],
    ['is async', async () => byRequest()],
    ['returns a promise', () => Promise.resolve(byRequest())],
    ['gives a pattern', () => ({ name: new RegExp(byRequest().name) })],
  ])('the filter of a joined entity that %s', async (_, cond) => {
    const world = await gazetteer({ filters: { continent: { named: { cond, default: true, args: false } } } });
    const populated = (em, { Country }) => em.find(Country, {}, { ...ordered(), populate: ['continent'] });
    const joined = (em, { Country }) => em.count(Country, { continent: { name: { $ne: '' } } });
    const answers = [];
    for (const name of ['Asia', 'Europe', 'Asia'])
      for (const read of [populated, joined]) answers.push(await request.run(name, () => agree(world, read)));
    expect(answers[0]).not.toEqual(answers[2]);
  });

  test('a filter that reads the find options, even through a rest parameter', async () => {
    const cond = (...args) => (args[3]?.limit === 1 ? { rank: 1 } : {});
    const world = await gazetteer({ filters: { country: { odd: { cond, default: true } } } });
    const read =
      (limit) =>
      async (em, { Country }) =>
        codes(await em.find(Country, {}, { ...ordered(), limit }));
    expect([await agree(world, read(2)), await agree(world, read(1))]).toEqual(['no,se', 'se']);
  });

  test('the clock, in a filter', async () => {
    let now = new Date('2020-06-01');
    const begun = { cond: () => ({ since: { $lte: now } }), default: true, args: false };
    const world = await gazetteer({ filters: { country: { begun } } });
    expect(await agree(world, all)).toBe('no');
    now = new Date('2022-06-01');
    expect(await agree(world, all)).toBe('no,se,jp');
  });

  test('a custom type that reads the request', async () => {
    class Prefixed extends Type {
      convertToDatabaseValue = (value) => (value === '?' ? request.getStore() : value);
      getColumnType = () => 'text';
    }
    const world = await gazetteer({ country: { name: { type: new Prefixed() } } });
    const read = async (em, { Country }) => codes(await em.find(Country, { name: '?' }));
    for (const [name, code] of Object.entries({ Japan: 'jp', Norway: 'no' }))
      expect(await request.run(name, () => agree(world, read))).toBe(code);
  });

  test('the identity map: its entities, their changes, and what they have loaded', async () => {
    const world = await gazetteer();
    const options = () => ({ ...ordered(), populate: ['continent'], strategy: 'joined', flushMode: 'commit' });
    const read = (before) => async (em, model) => {
      const known = await before?.(em, model);
      const rows = await em.find(model.Country, {}, options());
      return [rows, rows[1].continent === known, wrap(rows[1].continent).isInitialized()];
    };
    await agree(world, read());
    await agree(
      world,
      read((em, { Continent }) => em.getReference(Continent, 1)),
    );
    await agree(
      world,
      read(async (em, { Continent }) => Object.assign(await em.findOne(Continent, 1), { name: 'Mine' })),
    );
    await agree(
      world,
      read((em, { Continent }) => em.findOne(Continent, 1, { fields: ['id'] })),
    );
  });

  test('changes that the read flushes first', async () => {
    const world = await gazetteer();
    await agree(world, all);
    const em = world.fork();
    em.remove(em.getReference(world.Country, 5));
    expect(codes(await em.find(world.Country, {}, { ...ordered(), flushMode: 'always' }))).toBe('no,se,jp');
  });

  test('a missing key, which is looked for again after a check', async () => {
    const world = await gazetteer({ table: { expiresIn: 600_000 } });
    const read = async (em, { Country }) => codes(await em.find(Country, { code: ['no', 'fi'] }, ordered()));
    await agree(world, read);
    const reused = spy(PreparedRead.prototype, 'reuse');
    await agree(world, read);
    expect(reused.mock.results.filter(({ value }) => value)).toEqual([]);
    await world.sql(`insert into country (id, code, name, rank, since) values (6, 'fi', 'Finland', 1, now())`);
    world.clock.advance(60_000);
    expect(await agree(world, read)).toBe('no,fi');
  });

  test("a change of the ORM's settings", async () => {
    const world = await gazetteer();
    const read = async (em, { Country }) => codes(await em.find(Country, { name: undefined }, ordered()));
    expect(await agree(world, read)).toBe('');
    for (const { config } of [world.orm, world.oracle]) config.set('ignoreUndefinedInQuery', true);
    expect(await agree(world, read)).toBe('no,se,jp,dk');
  });
});

test.skipIf(MAJOR === 6)('two entities with one name keep their own answers', async () => {
  const define = (tableName) =>
    cached(
      new EntitySchema({ class: class Code {}, tableName, properties: { id: { type: 'integer', primary: true } } }),
    );
  const entities = [define('first'), define('second')];
  const { orm, cache } = await createWorld({
    entities,
    seed: 'insert into first values (1); insert into second values (2)',
  });
  for (const [i, entity] of entities.entries()) {
    for (let time = 0; time < TIMES; time++) {
      const both = [await orm.em.fork().findAll(entity), await cache.finder(entity).query()];
      expect(json(both)).toEqual([[{ id: i + 1 }], [{ id: i + 1 }]]);
    }
  }
});

test('verify compares the kept answer, which is what other callers get', async () => {
  const world = await gazetteer({ cache: { verify: 1 } });
  await agree(world, all);
  await world.compared();
  expect(world.mismatches).toEqual([]);
  const { reuse } = PreparedRead.prototype;
  spy(PreparedRead.prototype, 'reuse').mockImplementation(function (read) {
    return reuse.call(this, read)?.slice(1);
  });
  await all(world.fork(), world);
  await world.compared();
  expect(world.mismatches).toMatchObject([{ kind: 'value' }]);
});

test('values that mean different things have different keys', () => {
  const values = [
    ...[
      1,
      '1',
      1n,
      '1,',
      0,
      -0,
      null,
      undefined,
      'z',
      true,
      't',
      new Date(1),
      [],
      {},
      [[]],
      [{}],
      [1, 2],
      [12],
      ['1', '2'],
    ],
    ...[['1"2'], { a: 1, b: 2 }, { b: 2, a: 1 }, { a: { b: 1 } }, { a: {}, b: 1 }, { 'a1,1:b': 2 }, { a: undefined }],
    Object.defineProperty({}, '__strict', { value: true }),
  ];
  expect(new Set(values.map((value) => conditionKey(value) ?? 'none')).size).toBe(values.length);
  const cycle = {};
  cycle.self = cycle;
  const unknown = [/a/, Buffer.from('a'), () => 1, { [Symbol('raw')]: 1 }, new Map(), cycle, 'a'.repeat(5000)];
  for (const value of unknown) expect(conditionKey([value])).toBeUndefined();
});

test('the memo is bounded in entries and in bytes, and keeps what is in use', () => {
  const memo = new ReadMemo();
  memo.set('hot', {});
  for (let i = 0; i < 20_000; i++) if (memo.get('hot')) memo.set(`${i}`, {});
  memo.set('huge', {}, 3_000_000);
  expect(['hot', '19999', '10000', 'huge'].map((key) => !!memo.get(key))).toEqual([true, true, false, false]);
  for (let i = 0; i < 9; i++) memo.set(`large${i}`, {}, 1_000_000);
  expect([memo.get('large0'), memo.get('large8')]).toEqual([undefined, {}]);
});
